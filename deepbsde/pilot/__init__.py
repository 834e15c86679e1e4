"""Trial paths, from which every default takes its scale."""
