"""A space's projections, cut into blocks by clusters. Start at `blocks`."""
