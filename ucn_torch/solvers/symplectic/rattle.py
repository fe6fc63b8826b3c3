"""The dissipative RATTLE step: the paper's Algorithm 1."""

from torch import Tensor

from ucn_torch._support.tensors import add_scaled
from ucn_torch.solvers.core.network import Network
from ucn_torch.solvers.symplectic.constraint import project_onto_limit
from ucn_torch.solvers.symplectic.schedules import Motion, Schedule


class Rattle:
    """Algorithm 1 in leapfrog form, which needs the momentum at half steps only.

    Lines 6 and 7 of one iteration (mu, the closing half kick) and lines 2 and 3 of the next
    (lambda, the opening half kick) use the same gradient and the same normal. They are therefore
    one kick with one multiplier, and the positions are those of the algorithm as printed.
    """

    def __init__(self, network: Network, schedule: Schedule, full_power: bool) -> None:
        self.network, self.schedule, self.full_power = network, schedule, full_power

    def begin(self, position: Tensor) -> Motion:
        return Motion.at_rest(self.network.point(position))

    def step(self, state: Motion, index: int) -> Motion:
        network, position = self.network, state.point.position
        gradient = network.gradient(state.point)  # line 5
        pace, clock = self.schedule.advance(state, gradient, index)  # line 8: the step size
        coasted = add_scaled(position, state.move, pace.inertia)  # lines 7, 3: the damping
        free = add_scaled(coasted, gradient, pace.kick, -1)  # lines 7, 3: the kicks; 4: the drift
        links, full_power = network.links, self.full_power
        projected = project_onto_limit(links, position, free, position, full_power)  # lines 6, 2
        return Motion(network.point(projected), projected - position, pace, clock)
