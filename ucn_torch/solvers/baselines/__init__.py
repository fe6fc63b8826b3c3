"""The steps of the methods that the symplectic precoder is compared with. Not public."""
