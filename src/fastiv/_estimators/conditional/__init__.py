"""Estimators of conditional moment restrictions, E[residual | z] = 0."""
