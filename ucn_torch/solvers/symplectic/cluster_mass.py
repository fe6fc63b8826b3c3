"""The curvature mass with one block for each user over its whole cluster. All users move at once.

M_t = sum_{k != t} c_k u_k^H u_k + own_t u_t^H u_t + diag(multipliers)
"""

import torch
from torch import Tensor

from ucn_torch._support.tensors import add_scaled
from ucn_torch.solvers.core.cluster_blocks import Quadratic
from ucn_torch.solvers.core.cluster_step import (
    cluster_rzf,
    common_share,
    first_multipliers,
    minimise_over_clusters,
    shrink_together,
)
from ucn_torch.solvers.core.factors import times
from ucn_torch.solvers.core.limits import ANTENNA_ROUNDS, AntennaLimits, Multipliers
from ucn_torch.solvers.core.network import Network, Point
from ucn_torch.solvers.core.starts import Shaping
from ucn_torch.solvers.symplectic.corrections import Sizes
from ucn_torch.solvers.symplectic.look_ahead import Kicked, LookAhead
from ucn_torch.solvers.symplectic.mass import Dynamics, Mass, constant_dynamics

_START = Shaping(regulariser=2.0)
_STEP_SIZE, _DAMPING = 1.35, 2.0
# Both, where users align interference: that is a long valley, which needs momentum.
_ALIGNING = 1.1, 0.25
# The curvature along a user's own channel is at most this share of its signal's price: with
# restarts, and with given or learned steps, where nothing would catch an overshoot.
_OWN, _OWN_UNGUARDED = 0.35, 1.0
# Rounds of the search for the multipliers: in the first step, and in later ones.
_FIRST_ROUNDS, _ROUNDS = 3, 2


class ClusterMass(Mass):
    learned_dynamics = "joint_dynamics"
    step_sensitivity = 0.25
    correction_sizes = Sizes("cluster")

    def start(self, network: Network) -> Tensor:
        position = cluster_rzf(network, _START, self.corrections.of_start(network))
        return network.within_limits(position, True) if self.settings.full_power else position

    def default_dynamics(self, network: Network, start: Tensor) -> Dynamics:
        if not self.settings.adaptive:
            # With no restart to catch an overshoot, a kick of 1 and next to no momentum.
            return constant_dynamics(network, step_size=1.4, damping=5.0)
        plain = constant_dynamics(network, _STEP_SIZE, _DAMPING)
        if not network.noise_levels:
            return plain
        aligns = network.noise_levels[0][:, 0] > 1
        pairs = zip(constant_dynamics(network, *_ALIGNING), plain, strict=True)
        return Dynamics(*(torch.where(aligns, *pair) for pair in pairs))

    def stepper(self, network: Network, start: Tensor) -> LookAhead:
        return LookAhead(network, self.schedule(network, start), self._kick)

    def _kick(
        self, network: Network, point: Point, kick: Tensor, memory: Multipliers | None, index: int
    ) -> Kicked:
        prices = network.prices(point)
        last = None if memory is None else memory.values
        factors = self.corrections.of_step(network, point, prices, index, last)
        price, signal = factors.on(prices)
        share = _OWN if self.settings.adaptive else _OWN_UNGUARDED
        own = torch.minimum(price, times(share * signal, factors.own))
        own = own + network.own_curvature(point, signal)
        quadratic = Quadratic.at(network, point, price, own, signal + own)
        multipliers = first_multipliers(network, point, price) if memory is None else memory
        multipliers = multipliers._replace(values=times(multipliers.values, factors.multiplier))
        later = ANTENNA_ROUNDS if isinstance(network.limits, AntennaLimits) else _ROUNDS
        rounds = self.settings.rounds or (later if index else _FIRST_ROUNDS)
        target, multipliers = minimise_over_clusters(network, point, quadratic, multipliers, rounds)
        position = add_scaled(point.position, target - point.position, kick)
        if self.settings.full_power:
            return Kicked(network.within_limits(position, full_power=True), None, multipliers)
        return Kicked(shrink_together(network, position, common_share(index)), None, multipliers)
