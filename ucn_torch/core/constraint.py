"""RATTLE's constraint force: the multiplier that puts each BS on its power limit."""

import torch
from torch import Tensor

from ucn_torch._tensors import scale
from ucn_torch.core.links import Links

# The share of the way to the last step with a root that a step may go. At the root's edge the
# multiplier's derivative is infinite. With the identity mass this allows a turn of 60 degrees.
_REACH = 0.75
_FLOOR = 1e-18


def constrained_move(
    links: Links, position: Tensor, free: Tensor, normal: Tensor, full_power: bool
) -> Tensor:
    """Return `t * free - multiplier * normal`, which takes `position` onto each BS's limit.

    The multiplier solves one quadratic per BS. `t` is 1 unless the free move is too long for a
    root to exist. Without `full_power`, the multiplier is 0 wherever the move stays inside.
    """
    xx, xf = links.inner(position, position), links.inner(position, free)
    ff = links.inner(free, free)
    if normal is position:
        nn, xn, fn = xx, xx, xf
    else:
        nn, xn, fn = (links.inner(other, normal) for other in (normal, position, free))

    # Split everything into its part along the normal, which the multiplier sets, and across it.
    per_length = nn.clamp_min(_FLOOR).rsqrt()
    x_along, f_along = xn * per_length, fn * per_length
    room = torch.addcmul(1 - xx, x_along, x_along).clamp_min(_FLOOR)
    xf_across = torch.addcmul(xf, x_along, f_along, value=-1)
    ff_across = torch.addcmul(ff, f_along, f_along, value=-1).clamp_min(_FLOOR)

    # The largest t with 2 t xf_across + t^2 ff_across <= reach, in the form that cannot cancel.
    reach = _REACH * room
    root = torch.addcmul(xf_across * xf_across, ff_across, reach).clamp_min(1e-30).sqrt()
    root = root + xf_across.abs()
    outward = xf_across > 0
    above, below = torch.where(outward, reach, root), torch.where(outward, root, ff_across)
    t = above / torch.maximum(above, below)

    along = torch.addcmul(x_along, t, f_along)
    used = t * torch.addcmul(2 * xf_across, t, ff_across)
    limit = (room - used).clamp_min(_FLOOR).sqrt()
    landing = limit if full_power else along.clamp(-limit, limit)
    multiplier = (along - landing) * per_length
    return scale(free, links.spread(t)) - scale(normal, links.spread(multiplier))
