"""The memory limit: work that would exceed it is refused before it starts."""

_GIB = 2**30
_limit_gib = 16.0


def memory_limit() -> float:
    """Return the limit in GiB on one problem or one read from a file (16 unless set).

    Examples:
        >>> memory_limit() > 0
        True
    """
    return _limit_gib


def set_memory_limit(gib: float) -> None:
    """Set the limit for this process, in GiB. `math.inf` lifts it.

    Examples:
        >>> before = memory_limit()
        >>> set_memory_limit(64)
        >>> set_memory_limit(before)
    """
    global _limit_gib
    if isinstance(gib, bool) or not isinstance(gib, int | float):
        raise TypeError(f"the memory limit must be a number of GiB, got {gib!r}")
    if not gib > 0:
        raise ValueError(f"the memory limit must be positive, got {gib} GiB")
    _limit_gib = float(gib)


def require_memory(size_bytes: float, what: str) -> None:
    """Raise a `ValueError` with the estimate if `what` would not fit."""
    if size_bytes > _limit_gib * _GIB:
        raise ValueError(
            f"{what} needs about {size_bytes / _GIB:.3g} GiB, over the memory limit of "
            f"{_limit_gib:g} GiB; work in smaller pieces, or raise the limit with "
            "memory_limit_gib= (commands) or ucn_torch.set_memory_limit()"
        )
