"""Rough costs of reaching the optimum in either form, and so which sizes suit which.

They depend on the shape alone, so that an instance gets the same form in any batch, on any device.
"""

from typing import NamedTuple

# In complex multiplications: the small operators of one BS's turn, and of a step over clusters.
_TURN, _CLUSTER_STEP = 1.3e6, 2.6e6
# BSs in turn spend their multiplications in large products, which run faster.
_LARGE_PRODUCT = 0.2
# A step over clusters may cost this many sweeps, since it needs fewer steps. Where no user has
# two BSs, the blocks are the same and the sweep is the better step.
_WORTH, _WORTH_ALONE = 3.0, 0.5
# Arrays with fewer antennas make their nulls together, which a sweep is slow to find: with four, it
# ends 5 to 8% short. Steps over clusters are then worth more, in proportion.
_SMALL_ARRAY = 16
# The most entries in the channels or matrices of an instance's clusters: about 1 GB at work.
_ENTRIES = 2**25


class Affordable(NamedTuple):
    """The largest cluster for which blocks over clusters pay, and whether they pay for one BS."""

    size: int
    alone: bool


def affordable_clusters(stations: int, users: int, antennas: int) -> Affordable:
    def pays(size: int, worth: float) -> bool:
        side = min(size * antennas, 1.2 * users)
        products = users * antennas * (users * size + stations * antennas / 2)
        sweep = stations * _TURN + _LARGE_PRODUCT * (products + stations * antennas**3 / 6)
        return users**2 * side <= _ENTRIES and _CLUSTER_STEP + (users * side) ** 2 <= worth * sweep

    size, worth = 1, _WORTH * max(1, _SMALL_ARRAY / antennas)
    while size < stations and pays(size + 1, worth):
        size = stations if (size + 1) * antennas >= 1.2 * users else size + 1
    return Affordable(size, pays(1, _WORTH_ALONE))
