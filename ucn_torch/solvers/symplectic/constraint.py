"""RATTLE's constraint force: the multiplier that puts each BS on its power limit."""

import torch
from torch import Tensor

from ucn_torch._support.tensors import as_pairs
from ucn_torch.solvers.core.links import Links

# A BS whose normal is shorter than this is silent, and feels no constraint force.
_FLOOR = 1e-15


class OneStation:
    """Stands for the links of a single BS in `project_onto_limit`."""

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True)

    def spread(self, values: Tensor) -> Tensor:
        return values


def project_onto_limit(
    links: Links | OneStation, position: Tensor, free: Tensor, normal: Tensor, full_power: bool
) -> Tensor:
    """Return `free - multiplier * normal`, on each BS's limit. `free` is the unconstrained step.

    The multiplier solves one quadratic per BS. Without `full_power` it is 0 wherever `free` is
    inside the limit. Where the quadratic has no root, or nearly none (there the multiplier's
    derivative is infinite), the step is cut short by scaling it onto the limit. With the identity
    mass, that caps a step at a turn of 60 degrees from `position`.
    """
    is_radial, shape, spread = normal is position, free.shape, links.spread
    # Real views spare each product a conversion, and this runs once per BS.
    free, normal = as_pairs(free), as_pairs(normal)
    length = links.dot(normal, normal)
    sending = length > _FLOOR
    per_length = torch.where(sending, length, 1.0).reciprocal()
    along = links.dot(free, normal) * per_length * sending
    across = torch.addcmul(free, normal, spread(along), value=-1)
    across_power = links.dot(across, across)
    held = length if is_radial else links.dot(as_pairs(position), normal).square() * per_length
    room = torch.maximum(1 - across_power, across_power * (held / 3).clamp_min(1e-6))
    limit = (room * per_length).sqrt()
    landing = limit * sending if full_power else along.clamp(-limit, limit)
    shrink = torch.addcmul(across_power, landing * length, landing).clamp_min(1).rsqrt()
    projected = (across * spread(shrink)).addcmul_(normal, spread(shrink * landing))
    return torch.view_as_complex(projected.view(*shape, 2))
