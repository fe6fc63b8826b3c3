"""What the fixed and the unrolled symplectic layers share: the choice of mass."""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import pad

from ucn_torch._checks import check_choice, has_values
from ucn_torch._tensors import select
from ucn_torch.core import defaults, starts
from ucn_torch.core.joint_mass import JointMass, cooperates_fully
from ucn_torch.core.loop import Callback, Outcome
from ucn_torch.core.masses import Curvature, CurvatureMass, IdentityMass
from ucn_torch.core.network import Network
from ucn_torch.core.profile import Profile
from ucn_torch.core.rattle import Mass, Rattle, Schedule
from ucn_torch.precoders.iterative import IterativePrecoder


class RattlePrecoder(IterativePrecoder):
    """Runs RATTLE with the mass that suits each instance. Subclasses give the schedule.

    The curvature mass has two forms: a block for each link, or, where all BSs serve all users,
    a `joint` block for each user.
    """

    mass: str

    def _set_mass(self, mass: str) -> None:
        self.mass = check_choice("mass", mass, ("identity", "curvature"))

    def _schedule(self, network: Network, start: Tensor, joint: bool) -> Schedule:
        raise NotImplementedError

    def _curvature(self, profile: Profile) -> Callable[[int], Curvature]:
        return defaults.curvature_constants

    def _shaping(self, profile: Profile) -> starts.Shaping:
        return defaults.CURVATURE_START if self.mass == "curvature" else starts.Shaping()

    def _default_dynamics(self, network: Network, start: Tensor, joint: bool) -> defaults.Dynamics:
        if self.mass == "identity":
            return defaults.identity_dynamics(network, start)
        return defaults.curvature_dynamics(network, joint)

    def _solve(self, network: Network, start: Tensor | None, callback: Callback | None) -> Outcome:
        if self.mass == "identity":
            return self._solve_with(network, start, callback, joint=False)
        joint = cooperates_fully(network)
        if has_values(joint) and (joint.all() or not joint.any()):
            return self._solve_with(network, start, callback, joint=bool(joint.all()))
        return _either(
            joint,
            self._solve_with(network, start, None, joint=True),
            self._solve_with(network, start, callback, joint=False),
        )

    def _solve_with(
        self, network: Network, start: Tensor | None, callback: Callback | None, *, joint: bool
    ) -> Outcome:
        def stepper(network: Network, start: Tensor) -> Rattle:
            schedule = self._schedule(network, start, joint)
            return Rattle(network, self._mass(network, joint), schedule, self.full_power)

        own_start = starts.joint_rzf if joint else self._own_start
        return self._run(network, start, callback, own_start, stepper)

    def _own_start(self, network: Network) -> Tensor:
        shaping = self._shaping(network.profile())
        if self.mass == "identity":
            return starts.rzf_for_clusters(network, shaping, shaping)
        # Per-link blocks undo a joint start's cancellations between BSs only slowly.
        return starts.local_rzf(network, shaping)

    def _mass(self, network: Network, joint: bool) -> Mass:
        if self.mass == "identity":
            return IdentityMass(network)
        if joint:
            return JointMass(network)
        return CurvatureMass(network, self._curvature(network.profile()))


def _either(condition: Tensor, chosen: Outcome, other: Outcome) -> Outcome:
    length = max(chosen.trajectory.shape[1], other.trajectory.shape[1])

    def padded(outcome: Outcome) -> Outcome:
        missing = length - outcome.trajectory.shape[1]
        return outcome._replace(trajectory=pad(outcome.trajectory, (0, missing), "replicate"))

    pairs = zip(padded(chosen), padded(other), strict=True)
    return Outcome(*(select(condition, *pair) for pair in pairs))
