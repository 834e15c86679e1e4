"""Whole paths, under a guide or without one: single ones, and branching trees."""
