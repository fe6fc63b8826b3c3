"""When an instance counts as converged."""

from collections import deque

import torch
from torch import Tensor

from ucn_torch._checks import has_values
from ucn_torch.core import defaults
from ucn_torch.core.joint_mass import JointMass, cooperates_fully
from ucn_torch.core.links import joined
from ucn_torch.core.masses import CurvatureMass
from ucn_torch.core.network import Network, Point
from ucn_torch.core.rattle import Mass, Rattle
from ucn_torch.core.schedules import Restarting

_WINDOW = 5
# Signals that grow by this factor a window may belong to this share of the users, by weight.
_SIGNAL_GROWTH, _GROWING_USERS = 1.005, 0.01
# A trial of this many steps may gain this share of the rate.
_TRIAL_STEPS, _TRIAL_GAIN = 10, 5e-4
# The most that the linearised rate may gain, as a share of the rate.
_GAP = 0.003
# With this many users, a mean SNR up to 50 dB and antennas to spare, the trial alone is enough.
_MANY_USERS, _MODERATE_LEVEL, _LIGHT_LOAD = 50, 11.5, 0.5


class StoppingRule:
    """Four tests, since a rate that barely moves may be crawling or passing a saddle.

    The rate has moved by less than `tolerance` of itself over five steps; hardly any user's signal
    is still growing; a few trial steps with the curvature mass gain next to nothing; and the
    gradient promises little within the limits. Only the last one sees a long plateau. Large
    networks are spared it, since there it overstates what is left a hundredfold.
    """

    def __init__(self, tolerance: float, full_power: bool) -> None:
        self._tolerance, self._full_power = tolerance, full_power
        self._steps = 0
        self._rates: deque[Tensor] = deque(maxlen=_WINDOW + 1)
        self._signals: deque[Tensor] = deque(maxlen=_WINDOW + 1)

    @torch.no_grad()
    def is_met(self, network: Network, point: Point, best_rate: Tensor, running: Tensor) -> Tensor:
        """Take the point after a step, and return bool `[N]`: which `running` instances stop."""
        self._steps += 1
        self._rates.append(point.rate.detach())
        self._signals.append(point.signal.detach())
        # Trials are costly, so they grow rarer as a solve goes on.
        spacing = _WINDOW << (self._steps // 50).bit_length()
        if self._steps <= _WINDOW or self._steps % spacing:
            return torch.zeros_like(running)
        lowest = torch.stack(list(self._rates)).amin(0)
        earlier = torch.stack(list(self._signals)[:-1]).amax(0)
        growing = (network.weights * (point.signal > _SIGNAL_GROWTH * earlier)).sum(1)
        met = running & (best_rate - lowest <= self._tolerance * best_rate)
        met = met & (growing <= _GROWING_USERS * network.weights.sum(1))
        if has_values(met) and not met.any():
            return met
        met = met & (_is_spared(network) | (self._linear_gap(network, point) <= _GAP * point.rate))
        if has_values(met) and not met.any():
            return met
        return met & (self._trial(network, point) <= (1 + _TRIAL_GAIN) * best_rate)

    def _linear_gap(self, network: Network, point: Point) -> Tensor:
        """Return the most that the linearised rate can gain within the limits: 0 at a KKT point."""
        gradient = network.gradient(point)
        length = network.links.inner(gradient, gradient).sqrt()
        radial = network.links.inner(joined(point.position), gradient)
        return 2 * (length + (-radial.abs() if self._full_power else radial)).sum(1)

    def _trial(self, network: Network, point: Point) -> Tensor:
        """Return the highest rate on the default method's way from `point`."""

        def reached(mass: Mass, joint: bool) -> Tensor:
            schedule = Restarting(*defaults.curvature_dynamics(network, joint))
            rattle = Rattle(network, mass, schedule, self._full_power)
            motion, best = rattle.begin(joined(point.position)), point.rate
            for index in range(_TRIAL_STEPS):
                motion = rattle.step(motion, index)
                best = torch.fmax(best, motion.point.rate)
            return best

        joint = cooperates_fully(network)
        if has_values(joint) and joint.all():
            return reached(JointMass(network), joint=True)
        constants = defaults.curvature_constants(0)._replace(caution=0.0, hope=0.0)
        best = reached(CurvatureMass(network, lambda index: constants), joint=False)
        if has_values(joint) and not joint.any():
            return best
        return torch.where(joint, reached(JointMass(network), joint=True), best)


def _is_spared(network: Network) -> Tensor:
    profile = network.profile()
    large = (profile.users >= _MANY_USERS) & (profile.load <= _LIGHT_LOAD)
    return large & (profile.level <= _MODERATE_LEVEL)
