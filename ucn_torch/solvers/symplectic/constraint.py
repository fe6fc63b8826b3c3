"""RATTLE's constraint force: the multiplier that puts each BS on its power limit."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch._support.tensors import as_pairs
from ucn_torch.solvers.core.links import Links
from ucn_torch.solvers.core.station_links import StationLinks
from ucn_torch.solvers.kernels import operator


class Bounds(NamedTuple):
    """The safeguards of the projection.

    Attributes:
        silent: a BS whose normal has a smaller squared length feels no constraint force.
        steepest: the squared tangent of the widest turn that a step may take.
        least_room: the least share of the power that is kept along the normal.
    """

    silent: float = 1e-15
    steepest: float = 3.0
    least_room: float = 1e-6


def project_onto_limit(
    links: Links | StationLinks, position: Tensor, free: Tensor, normal: Tensor, full_power: bool
) -> Tensor:
    """Return `free - multiplier * normal`, on each BS's limit. `free` is the unconstrained step.

    The multiplier solves one quadratic per BS. Without `full_power` it is 0 wherever `free` is
    inside the limit. Where the quadratic has no root, or nearly none (there the multiplier's
    derivative is infinite), the step is cut short by scaling it onto the limit. With the identity
    mass, that caps a step at a turn of 60 degrees from `position`.
    """
    return constrained(links, position, free, normal, full_power, Bounds())


@operator
def constrained(
    links: Links | StationLinks,
    position: Tensor,
    free: Tensor,
    normal: Tensor,
    full_power: bool,
    bounds: Bounds,
) -> Tensor:
    is_radial, shape, spread = normal is position, free.shape, links.spread
    # Real views spare each product a conversion, and this runs once per BS.
    free, normal = as_pairs(free), as_pairs(normal)
    length = links.dot(normal, normal)
    sending = length > bounds.silent
    per_length = torch.where(sending, length, 1.0).reciprocal()
    along = links.dot(free, normal) * per_length * sending
    across = torch.addcmul(free, normal, spread(along), value=-1)
    across_power = links.dot(across, across)
    held = length if is_radial else links.dot(as_pairs(position), normal).square() * per_length
    room = torch.maximum(
        1 - across_power, across_power * (held / bounds.steepest).clamp_min(bounds.least_room)
    )
    limit = (room * per_length).sqrt()
    kept = limit * sending if full_power else along.clamp(-limit, limit)
    shrink = torch.addcmul(across_power, kept * length, kept).clamp_min(1).rsqrt()
    projected = (across * spread(shrink)).addcmul_(normal, spread(shrink * kept))
    return torch.view_as_complex(projected.view(*shape, 2))
