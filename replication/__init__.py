"""Rerun the published Monte Carlo designs, and compare every cell with the printed figure."""
