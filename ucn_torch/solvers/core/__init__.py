"""What all methods share: the network, its prices and limits, starts, the loop. Not public."""
