"""What the fixed and the unrolled symplectic layers share."""

from typing import Any

import torch
from torch import Tensor

from ucn_torch._support.checks import check_choice
from ucn_torch.precoders.base import RATE_FIELDS
from ucn_torch.precoders.iterative import IterativePrecoder
from ucn_torch.solvers.core.forms import Choice
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.symplectic.forms import FORMS, choose_forms
from ucn_torch.solvers.symplectic.mass import Mass, Settings


class RattlePrecoder(IterativePrecoder):
    """Runs the symplectic method with the form of its mass that suits each instance."""

    mass: str

    def _set_mass(self, mass: str) -> None:
        self.mass = check_choice("mass", mass, FORMS)

    def _settings(self) -> Settings:
        raise NotImplementedError

    def _weights(self) -> dict[str, Tensor]:
        return dict(self._settings().learned or {})

    def _forms(self, network: Network) -> Choice[Mass]:
        settings = self._settings()
        learned = settings.learned or {}
        trained = {name: weight for name, weight in learned.items() if weight.requires_grad}
        if trained and torch.is_grad_enabled() and not torch.compiler.is_compiling():
            joined = zip(trained, _Joined.apply(*trained.values()), strict=True)
            settings = settings._replace(learned={**learned, **dict(joined)})
        return choose_forms(self.mass, network, settings)

    def _supported_fields(self) -> tuple[str, ...]:
        if self.mass == "identity":
            # Its step controller would give each sample a step of another length.
            return tuple(name for name in RATE_FIELDS if name not in ("power_limit", "rate"))
        return RATE_FIELDS if self.full_power else (*RATE_FIELDS, "antenna_power")

    def _remedy(self, field: str) -> str:
        return "use mass='curvature'" if self.mass == "identity" else "set full_power=False"


class _Joined(torch.autograd.Function):
    """The identity, by which a backward pass that reaches one weight visits them all.

    DDP waits for a visit to every weight, and a solve reads only those of the forms that it takes.
    The others still get None, so that no optimiser moves them.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(*weights: Tensor) -> tuple[Tensor, ...]:
        return tuple(weight.clone() for weight in weights)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        return upstream

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return tangents
