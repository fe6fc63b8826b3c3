"""Checks, tensor helpers, files on disk, the memory limit and private PyTorch calls."""
