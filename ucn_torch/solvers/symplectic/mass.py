"""What a form of the mass brings: its start, defaults, learned values and step."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ucn_torch.solvers.core.loop import Stepper
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.profile import FEATURES
from ucn_torch.solvers.core.starts import Shaping
from ucn_torch.solvers.symplectic.corrections import Sizes, corrections_in
from ucn_torch.solvers.symplectic.schedules import Given, Restarting, Schedule

# A learned value stays within exp(+-_RANGE) times its default.
_RANGE = 4.0


class Dynamics(NamedTuple):
    """The paper's h and gamma, `[N]`, or `[N, layers]` where they are learned."""

    step_size: Tensor
    damping: Tensor


class Settings(NamedTuple):
    """The options of `SymplecticPrecoder`, and the weights of an `UnrolledPrecoder` by name.

    Attributes:
        warm: the start is nearly optimal, so the first steps need no extra care.
        rounds: of the search for the multipliers in each step, in place of the form's own counts.
    """

    full_power: bool = False
    step_size: float | None = None
    damping: float | None = None
    adaptive: bool = True
    target_error: float | None = None
    gain: float = 0.5
    learned: Mapping[str, Tensor] | None = None
    warm: bool = False
    rounds: int | None = None


class Mass:
    """A form of the mass, as a `Form` of the symplectic method.

    Attributes:
        learned_dynamics: the name of the weights for its step sizes and damping.
        step_sensitivity: how strongly those weights act on the step size.
        correction_sizes: the networks that may correct its start and steps.
    """

    learned_dynamics: ClassVar[str] = "dynamics"
    step_sensitivity: ClassVar[float] = 1.0
    correction_sizes: ClassVar[Sizes] = Sizes("")

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.corrections = corrections_in(settings.learned, self.correction_sizes)

    @classmethod
    def learned_shapes(cls, layers: int) -> dict[str, tuple[int, ...]]:
        """Return the weights that it reads. Their last axis is a bias, then a slope per feature."""
        return {cls.learned_dynamics: (layers, len(Dynamics._fields), FEATURES)}

    def start(self, network: Network) -> Tensor:
        raise NotImplementedError

    def stepper(self, network: Network, start: Tensor) -> Stepper[Any]:
        raise NotImplementedError

    def default_dynamics(self, network: Network, start: Tensor) -> Dynamics:
        raise NotImplementedError

    def adaptive_schedule(self, network: Network, default: Dynamics) -> Schedule:
        return Restarting(*self.given_or(default))

    def schedule(self, network: Network, start: Tensor) -> Schedule:
        if self.settings.adaptive:
            return self.adaptive_schedule(network, self.default_dynamics(network, start))
        return Given(*self.fixed_dynamics(network, start))

    def fixed_dynamics(self, network: Network, start: Tensor) -> Dynamics:
        """Return a column for each layer, or one for all."""
        step_size, damping = (
            x[:, None] for x in self.given_or(self.default_dynamics(network, start))
        )
        learned = self.learned(self.learned_dynamics, network)
        if learned is None:
            return Dynamics(step_size, damping)
        factor = (self.step_sensitivity * learned[..., 0]).exp()
        return Dynamics(step_size * factor, damping * learned[..., 1].exp())

    def given_or(self, default: Dynamics) -> Dynamics:
        settings = self.settings
        step_size = given_or(settings.step_size, default.step_size)
        return Dynamics(step_size, given_or(settings.damping, default.damping))

    def learned(self, name: str, network: Network) -> Tensor | None:
        """Apply the weights `[..., FEATURES]` to each instance, giving bounded `[N, ...]`."""
        if self.settings.learned is None:
            return None
        # Entries that share a limit or a mean gain must take steps of one length.
        features = network.ties.joint(network.profile().features())
        values = torch.einsum("...f,nf->n...", self.settings.learned[name].to(features), features)
        return _RANGE * torch.tanh(values / _RANGE)

    def shaping(self, default: Shaping, network: Network) -> Shaping:
        """Return the start's shaping, with the weights named `shaping` applied."""
        learned = self.learned("shaping", network)
        if learned is None:
            return default
        regulariser, protection, power = learned.split(1, 1)
        return Shaping(
            default.regulariser * (2 * regulariser).exp(),
            default.protection + protection,
            default.power + power,
        )


SHAPING_SHAPE = {"shaping": (len(Shaping._fields), FEATURES)}


def given_or(value: float | None, default: Tensor) -> Tensor:
    return default if value is None else torch.full_like(default, value)


def constant_dynamics(network: Network, step_size: float, damping: float) -> Dynamics:
    """A curvature mass makes a kick of 1 a Newton step, so its values need no scaling."""
    like = network.weights[:, 0]
    return Dynamics(torch.full_like(like, step_size), torch.full_like(like, damping))
