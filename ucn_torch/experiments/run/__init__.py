"""Solving many drops and subcarriers in bounded memory, and storing the results."""
