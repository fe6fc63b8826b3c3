"""The symplectic precoder with a learned step size and damping for each layer."""

from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from ucn_torch._support.checks import check_int, has_values
from ucn_torch._support.precision import full_precision
from ucn_torch._support.tensors import select
from ucn_torch.precoders.checkpoints import (
    ADDED_OPTIONS,
    LAYER_OPTIONS,
    check_options,
    load_weights,
    save_weights,
)
from ucn_torch.precoders.dynamics import RattlePrecoder
from ucn_torch.precoders.training_range import TrainingRange, warn_outside
from ucn_torch.problem import Problem
from ucn_torch.solvers.core.loop import Callback, Outcome
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.core.scaling import network_of
from ucn_torch.solvers.core.selection import first_log_noise, selected_streams
from ucn_torch.solvers.symplectic.corrections import Sizes
from ucn_torch.solvers.symplectic.forms import FORMS
from ucn_torch.solvers.symplectic.mass import Mass, Settings

# The weights for the noise that each layer assumes.
_NOISE = "noise_levels"


class UnrolledPrecoder(RattlePrecoder):
    """A fixed number of RATTLE steps, each with its own learned step size and damping.

    The start's regulariser and power split, and the curvature mass's constants, are learned too.
    Each value is its default times a bounded factor that depends on the instance's SNR, cluster
    size and load, but not on its size, so one set of weights serves any network. Untrained, the
    layer equals `SymplecticPrecoder(iterations=layers, mass=mass, adaptive=False)`.

    Args:
        layers: the number of steps.
        corrections: with the curvature mass, also learn factors for each user, BS and link, in the
            start and in each layer, by small networks on local quantities. Untrained, they are 1.
        width: the hidden units of each such network. With 0, all users get the same factors, as
            do all BSs and all links.
        rounds: where each user has one block over its cluster, the factorisations in a layer,
            each of which refines the BSs' power multipliers. None takes the fixed mode's. Trained
            `corrections` make up for fewer; untrained, the layer is then below the fixed mode.
        crowded: with `corrections`, also learn what crowded networks need. In each layer, users
            that interfere pass messages; and users with several antennas get a noise level for
            each layer, in place of the fixed mode's lowered noise.
        mass, full_power, recompute, starts, seed: as for `SymplecticPrecoder`.

    Attributes:
        training_range: `[low, high]` of `snr_db`, `cluster_size`, `crowding` and `rx_antennas` in
            training, or None. The first solve outside it warns, unless it is compiled.

    Examples:
        >>> channels = CellFree().drop(seed=0).channels
        >>> drop = Problem(channels, power=0.2, noise=4e-13, serving=select_clusters(channels, 10))
        >>> UnrolledPrecoder.from_pretrained("cellfree-curvature-3")(drop).shape
        torch.Size([100, 40, 4])
    """

    # For the layers that were pickled before these were options.
    corrections, width, rounds, crowded = ADDED_OPTIONS.values()
    training_range: TrainingRange | None = None
    _has_warned = False

    def __init__(
        self,
        *,
        layers: int = 10,
        mass: str = "identity",
        corrections: bool = False,
        width: int = 24,
        rounds: int | None = None,
        crowded: bool = False,
        full_power: bool = False,
        recompute: bool = False,
        starts: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__(iterations=check_int("layers", layers, 1), starts=starts, seed=seed)
        self._set_mass(mass)
        self._set_flags(full_power=full_power, recompute=recompute)
        self.corrections, self.width = corrections, width
        self.rounds, self.crowded = rounds, crowded
        checked = check_options(**layer_options(self))
        self.width, self.rounds = checked["width"], checked["rounds"]
        self.corrections, self.crowded = checked["corrections"], checked["crowded"]
        for name, values in self._initial_weights().items():
            self.register_parameter(name, nn.Parameter(values))

    @property
    def layers(self) -> int:
        return self.iterations

    @classmethod
    def from_pretrained(cls, source: str | PathLike[str], **options: Any) -> "UnrolledPrecoder":
        """Load a shipped name, a file from `save_pretrained`, or a checkpoint of `ucn-train`.

        `options` are the constructor's, except those that shape the weights: `layers`, `mass`,
        `corrections`, `width` and `crowded`.
        """
        stored, state, training_range = load_weights(source)
        for name in ("layers", "mass", "corrections", "width", "crowded"):
            if options.get(name, stored[name]) != stored[name]:
                raise ValueError(f"{source} has {name}={stored[name]}, not {options[name]}")
        layer = cls(**{**stored, **options})
        try:
            layer.load_state_dict(state)
        except RuntimeError as error:
            reason = " ".join(str(error).split())
            raise ValueError(f"{source} does not hold this layer's weights: {reason}") from None
        layer.training_range = training_range
        return layer

    def save_pretrained(self, path: str | PathLike[str]) -> None:
        """Write the weights as a versioned safetensors file."""
        options = layer_options(self)
        save_weights(path, state=self.state_dict(), training_range=self.training_range, **options)

    def schedule(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return the step size and the damping of each layer on `problem`, each `[..., layers]`."""
        with full_precision(problem.channels.device):
            network, values = network_of(problem), None
            for form, mask in self._forms(network):
                start = form.start(selected_streams(network))
                found = torch.stack(form.fixed_dynamics(network, start), 1)
                values = found if values is None or mask is None else select(mask, found, values)
        assert values is not None
        step_size, damping = (
            network.ties.of_instances(values).view(*problem.batch_shape, 2, self.layers).unbind(-2)
        )
        return step_size, damping

    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        if self.training_range and not self._has_warned and has_values(network.conj_channels):
            self._has_warned = warn_outside(self.training_range, network)
        return super()._solve(network, start, callback)

    def _annealing(self, network: Network) -> Tensor | None:
        first = first_log_noise(network) if self.crowded else None
        if first is None:
            return None
        return first[:, None] * self._weights()[_NOISE].to(first).tanh()

    def _initial_weights(self) -> dict[str, Tensor]:
        weights: dict[str, Tensor] = {}
        for form in FORMS[self.mass]:
            shapes = form.learned_shapes(self.layers)
            weights |= {name: torch.zeros(shape) for name, shape in shapes.items()}
        for form in FORMS[self.mass] if self.corrections else ():
            weights |= self._sizes(form).initial_weights(self.layers, self.width)
        return weights | ({_NOISE: torch.zeros(self.layers)} if self.crowded else {})

    def _sizes(self, form: type[Mass]) -> Sizes:
        return form.correction_sizes._replace(messages=self.crowded)

    def _settings(self) -> Settings:
        names = [name for form in FORMS[self.mass] for name in form.learned_shapes(self.layers)]
        # By attribute, since a parametrisation or DataParallel takes weights off the parameters.
        if self.corrections:
            names += [name for form in FORMS[self.mass] for name in self._sizes(form).names()]
        names += [_NOISE] * self.crowded
        learned = {name: getattr(self, name) for name in names}
        return Settings(self.full_power, adaptive=False, learned=learned, rounds=self.rounds)


def layer_options(layer: UnrolledPrecoder) -> dict[str, Any]:
    """Return the options that are stored with a layer's weights."""
    return {name: getattr(layer, name) for name in LAYER_OPTIONS}
