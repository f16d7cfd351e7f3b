"""From formulas and arrays to one checked, named sample."""
