"""Averaging over nested instrument sets, and choosing among sets."""
