"""Thin barriers, pits, kinks and walls along one coordinate, against quadrature."""
