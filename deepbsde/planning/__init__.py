"""The choice among the strategies, and carrying it out."""
