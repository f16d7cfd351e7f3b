"""The objects that fits return, and the tables that show them."""
