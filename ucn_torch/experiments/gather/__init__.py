"""Summing up and comparing finished runs: `ucn-gather`."""
