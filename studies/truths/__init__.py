"""Solvers for true values. They share no code with deepbsde."""
