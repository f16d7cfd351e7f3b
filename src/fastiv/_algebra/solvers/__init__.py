"""Least squares on sparse columns and fixed effects. Start at `sparse_span`."""
