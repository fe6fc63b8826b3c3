"""The paper's identity mass, with rules for its constants that were tuned on generated drops."""

import torch
from torch import Tensor

from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.starts import Shaping, rzf_for_clusters
from ucn_torch.solvers.symplectic.mass import SHAPING_SHAPE, Dynamics, Mass, given_or
from ucn_torch.solvers.symplectic.rattle import Rattle
from ucn_torch.solvers.symplectic.schedules import Controller


class IdentityMass(Mass):
    @classmethod
    def learned_shapes(cls, layers: int) -> dict[str, tuple[int, ...]]:
        return super().learned_shapes(layers) | SHAPING_SHAPE

    def start(self, network: Network) -> Tensor:
        shaping = self.shaping(Shaping(), network)
        return rzf_for_clusters(network, shaping, shaping)

    def stepper(self, network: Network, start: Tensor) -> Rattle:
        return Rattle(network, self.schedule(network, start), self.settings.full_power)

    def default_dynamics(self, network: Network, start: Tensor) -> Dynamics:
        """Scale with the gradient, and shorten the step where the start's nulls make it stiff."""
        profile, view = network.profile(), network.view(network.point(start))
        price = view.network.prices(view.point).interference
        stiffness = (price.unflatten(1, (profile.snr.shape[1], -1)).sum(2) * profile.snr).amax(1)
        fastest = torch.maximum(profile.multiplier, stiffness / 8000).sqrt()
        return Dynamics(0.048 / fastest, 1.7 * (profile.multiplier.sqrt() * fastest).sqrt())

    def adaptive_schedule(self, network: Network, default: Dynamics) -> Controller:
        profile, settings = network.profile(), self.settings
        # The first step is bolder than a fixed one, unless RZF has nulls to lose.
        intact = torch.where(profile.cellular, 1.0, profile.cluster / profile.stations)
        opening, damping = self.given_or(
            Dynamics(default.step_size * (2.8 - 2.4 * intact), default.damping)
        )
        # The controller's error is h times the gradient, or at low SNR the move.
        gradient = 4.6 * profile.multiplier * (0.13 * (profile.level.clamp(3, 12) - 7.3)).exp()
        speed = 2 * profile.multiplier.sqrt()
        target = default.step_size * profile.stations.sqrt() * torch.maximum(gradient, speed)
        target, guarded = given_or(settings.target_error, target), settings.target_error is None
        return Controller(opening, damping, target, settings.gain, guarded)
