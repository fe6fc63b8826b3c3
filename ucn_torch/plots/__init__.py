"""Figures for the commands."""
