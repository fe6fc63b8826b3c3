"""Step size, damping and start for each instance, tuned on generated drops."""

from typing import NamedTuple

import torch
from torch import Tensor

from ucn_torch.core.masses import Curvature
from ucn_torch.core.profile import Profile
from ucn_torch.core.starts import Shaping

CURVATURE_START = Shaping(regulariser=0.3, protection=1.0, power=1.0)
T = dict(h=0.03, g=2.6, r=0.17, hp=0.0, rp=0.0, gp=0.0, ch=1.14, cg=0.14, jh=1.4, jg=5.0, lam=1.0, floor=0.1, f0=0.3, dec=0.5, own=0.7)


class Dynamics(NamedTuple):
    """The paper's h and gamma, `[N]`."""

    step_size: Tensor
    damping: Tensor


def identity_dynamics(profile: Profile) -> Dynamics:
    frequency = profile.multiplier.sqrt()
    return Dynamics(T["h"] / frequency, T["g"] * frequency)


def target_error(profile: Profile) -> Tensor:
    return T["r"] * (profile.multiplier * profile.stations).sqrt()


def curvature_dynamics(profile: Profile, joint: bool) -> Dynamics:
    step_size, damping = (T["jh"], T["jg"]) if joint else (T["ch"], T["cg"])
    return Dynamics(
        torch.full_like(profile.level, step_size), torch.full_like(profile.level, damping)
    )


def curvature_constants(index: int) -> Curvature:
    return Curvature(T["lam"], T["floor"], T["f0"] * T["dec"] ** index, T["own"])
