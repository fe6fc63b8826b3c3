"""The module in which older pickles look for these functions."""

from ucn_torch._support.memory import memory_limit, set_memory_limit

__all__ = ["memory_limit", "set_memory_limit"]
