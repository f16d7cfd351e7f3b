"""Tall matrices however they are stored, and groups of their rows. Start at `matrix`."""
