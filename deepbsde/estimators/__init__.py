"""Estimates whose intervals hold for the continuous-time problem."""
