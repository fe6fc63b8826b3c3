"""The symplectic precoder with a learned step size and damping for each layer."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from ucn_torch._checks import check_int
from ucn_torch._tensors import select
from ucn_torch.core.defaults import Dynamics
from ucn_torch.core.joint_mass import cooperates_fully
from ucn_torch.core.masses import Curvature
from ucn_torch.core.network import Network
from ucn_torch.core.profile import FEATURES, Profile
from ucn_torch.core.rattle import Schedule
from ucn_torch.core.schedules import Given
from ucn_torch.core.starts import Shaping
from ucn_torch.precoders.checkpoints import load_weights, save_weights
from ucn_torch.precoders.dynamics import RattlePrecoder
from ucn_torch.problem import Problem

# A learned value stays within exp(+-_RANGE) times its default.
_RANGE = 4.0


class UnrolledPrecoder(RattlePrecoder):
    """A fixed number of RATTLE steps, each with its own learned step size and damping.

    The start's regulariser and power split, and the curvature mass's constants, are learned too.
    Each value is its default times a bounded factor that depends on the instance's SNR, cluster
    size and load, but not on its size, so one set of weights serves any network. Untrained, the
    layer equals `SymplecticPrecoder(iterations=layers, mass=mass, adaptive=False)`.

    Args:
        layers: the number of steps.
        mass, full_power, recompute, starts, seed: as for `SymplecticPrecoder`.

    Example:
        >>> precoder = UnrolledPrecoder.from_pretrained("uma-curvature-10")(problem)
    """

    def __init__(
        self,
        *,
        layers: int = 10,
        mass: str = "identity",
        full_power: bool = False,
        recompute: bool = False,
        starts: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__(iterations=check_int("layers", layers, 1), starts=starts, seed=seed)
        self._set_mass(mass)
        self._set_flags(full_power=full_power, recompute=recompute)
        # The last axis holds a bias, then a slope for each of the instance's features.
        self.dynamics = nn.Parameter(torch.zeros(layers, len(Dynamics._fields), FEATURES))
        self.shaping = nn.Parameter(torch.zeros(len(Shaping._fields), FEATURES))
        if mass == "curvature":
            self.curvature = nn.Parameter(torch.zeros(layers, len(Curvature._fields), FEATURES))
            self.joint_dynamics = nn.Parameter(torch.zeros_like(self.dynamics))

    @property
    def layers(self) -> int:
        return self.iterations

    @classmethod
    def from_pretrained(cls, source: str | PathLike[str], **options: Any) -> "UnrolledPrecoder":
        """Load a shipped name, a file from `save_pretrained`, or a checkpoint of `ucn-train`.

        `options` are the constructor's, except `layers` and `mass`.
        """
        stored, state = load_weights(source)
        for name in ("layers", "mass"):
            if options.get(name, stored[name]) != stored[name]:
                raise ValueError(f"{source} has {name}={stored[name]}, not {options[name]}")
        layer = cls(**{**stored, **options})
        try:
            layer.load_state_dict(state)
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise ValueError(f"{source} does not hold this layer's weights: {reason}") from None
        return layer

    def save_pretrained(self, path: str | PathLike[str]) -> None:
        """Write the weights as a versioned safetensors file."""
        options: dict[str, Any] = {"mass": self.mass, "full_power": self.full_power}
        save_weights(path, layers=self.layers, state=self.state_dict(), **options)

    def schedule(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return the step size and the damping of each layer on `problem`, each `[..., layers]`."""
        network = Network.of(problem)
        start = self._own_start(network)
        values = torch.stack(self._learned_dynamics(network, start, joint=False), 1)
        if self.mass == "curvature":
            joint = torch.stack(self._learned_dynamics(network, start, joint=True), 1)
            values = select(cooperates_fully(network), joint, values)
        step_size, damping = values.view(*problem.batch_shape, 2, self.layers).unbind(-2)
        return step_size, damping

    def _learned_dynamics(self, network: Network, start: Tensor, joint: bool) -> Dynamics:
        default = self._default_dynamics(network, start, joint)
        weights = self.joint_dynamics if joint else self.dynamics
        step_size, damping = _bounded(weights, network.profile()).unbind(2)
        if self.mass == "curvature":
            # The rate peaks sharply near a Newton step, so one learning rate suits all values.
            step_size = step_size / 4
        step_size, damping = step_size.exp(), damping.exp()
        return Dynamics(default.step_size[:, None] * step_size, default.damping[:, None] * damping)

    def _schedule(self, network: Network, start: Tensor, joint: bool) -> Schedule:
        return Given(*self._learned_dynamics(network, start, joint))

    def _curvature(self, profile: Profile) -> Callable[[int], Curvature]:
        factors, default = _bounded(self.curvature, profile).exp(), super()._curvature(profile)

        def constants(index: int) -> Curvature:
            pairs = zip(default(index), factors[:, index].split(1, 1), strict=True)
            return Curvature(*(value * factor for value, factor in pairs))

        return constants

    def _shaping(self, profile: Profile) -> Shaping:
        default = super()._shaping(profile)
        regulariser, protection, power = _bounded(self.shaping, profile).split(1, 1)
        return Shaping(
            default.regulariser * (2 * regulariser).exp(),
            default.protection + protection,
            default.power + power,
        )


def _bounded(weights: Tensor, profile: Profile) -> Tensor:
    """Apply weights `[..., FEATURES]` to each instance, giving `[N, ...]` within the range."""
    features = profile.features()
    values = torch.einsum("...f,nf->n...", weights.to(features), features)
    return _RANGE * torch.tanh(values / _RANGE)
