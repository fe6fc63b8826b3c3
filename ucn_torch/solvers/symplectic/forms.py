"""The one place that chooses the form of the mass for each instance."""

from torch import Tensor

from ucn_torch.solvers.core.cluster_blocks import cooperates_fully
from ucn_torch.solvers.core.forms import Choice, by_form, either, suits_cluster_blocks
from ucn_torch.solvers.core.limits import AntennaLimits
from ucn_torch.solvers.core.loop import Outcome, iterate
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.symplectic.antenna_mass import AntennaLinkMass
from ucn_torch.solvers.symplectic.cluster_mass import ClusterMass
from ucn_torch.solvers.symplectic.identity_mass import IdentityMass
from ucn_torch.solvers.symplectic.link_mass import LinkMass
from ucn_torch.solvers.symplectic.mass import Mass, Settings
from ucn_torch.solvers.symplectic.tied_mass import TiedLinkMass

FORMS: dict[str, tuple[type[Mass], ...]] = {
    "identity": (IdentityMass,),
    "curvature": (LinkMass, AntennaLinkMass, TiedLinkMass, ClusterMass),
}
_TRIAL_STEPS = 10
_MANY_STATIONS = 8


def choose_forms(mass: str, network: Network, settings: Settings) -> Choice[Mass]:
    if mass == "identity":
        return [(IdentityMass(settings), None)]
    suits = suits_cluster_blocks(network)
    stations, users, antennas = network.conj_channels.shape[1:]
    users //= network.ties.group_size
    if settings.full_power and stations < _MANY_STATIONS:
        # Only BSs in turn find the least harmful way to spend power that nobody wants.
        suits = cooperates_fully(network) & suits & (stations * antennas >= 2 * users)
    return either(suits, ClusterMass(settings), per_link_form(network)(settings))


def per_link_form(network: Network) -> type[LinkMass]:
    if isinstance(network.limits, AntennaLimits):
        return AntennaLinkMass
    return TiedLinkMass if network.limits.is_shared or network.ties.hardening else LinkMass


def trial_steps(network: Network, position: Tensor, *, full_power: bool) -> Tensor:
    """Return the highest objective in a few steps of the curvature mass from `position`."""

    def solve(form: Mass, part: Network, start: Tensor | None) -> Outcome:
        assert start is not None
        return iterate(part, form.stepper(part, start), start, iterations=_TRIAL_STEPS)

    choice = choose_forms("curvature", network, Settings(full_power=full_power, warm=True))
    return by_form(network, choice, position, solve).trajectory.nan_to_num(0.0).amax(1)
