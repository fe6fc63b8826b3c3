"""What the fixed and the unrolled symplectic layers share."""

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
        return choose_forms(self.mass, network, self._settings())

    def _supported_fields(self) -> tuple[str, ...]:
        if self.mass == "identity" or self.full_power:
            return RATE_FIELDS
        return (*RATE_FIELDS, "antenna_power")

    def _remedy(self, field: str) -> str:
        return "use mass='curvature'" if self.mass == "identity" else "set full_power=False"
