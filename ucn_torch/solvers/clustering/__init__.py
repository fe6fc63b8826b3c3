"""Choosing which BSs serve which users: what each link is worth, and which fit a budget."""
