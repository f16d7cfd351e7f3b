"""A model's checked rows with their names and dependence, however they were read."""
