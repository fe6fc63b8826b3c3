"""What the fixed and the unrolled symplectic layers share."""

from torch import Tensor

from ucn_torch._support.checks import check_choice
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

    def _refused(self) -> dict[str, str]:
        if self.mass == "identity":
            return {"antenna_power": "use mass='curvature'"}
        return {"antenna_power": "set full_power=False"} if self.full_power else {}
