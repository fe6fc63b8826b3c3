"""The solvers' internals, in units where every power limit and noise is 1. Not public."""
