"""E[S] for paths that would take ages to stop: their cost until they settle, and then a rate."""
