"""The library as users call it: solve, ask, save and load."""
