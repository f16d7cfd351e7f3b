"""Slow versions written from the definitions. Nothing here imports fastiv."""
