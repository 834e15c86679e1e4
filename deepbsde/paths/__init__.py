"""Simulation: noise, step rules, and the two engines behind `advance`."""
