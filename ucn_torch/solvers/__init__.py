"""The algorithms, on problems scaled so that every power limit and noise power is 1."""
