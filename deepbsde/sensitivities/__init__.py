"""Derivatives of the answer in the problem's parameters, each with an interval."""
