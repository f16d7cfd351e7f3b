"""Monte Carlo designs, the engine that runs them, and their statistics."""
