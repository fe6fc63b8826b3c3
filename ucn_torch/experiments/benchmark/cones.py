"""The best minimum rate by bisection over second-order cone programs. It needs cvxpy.

This is the textbook's method, and shares no code with `MaxMinPrecoder`.
"""

import math
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from ucn_torch.problem import Problem


class Bracket(NamedTuple):
    """The best minimum rate lies between these, in bit/s/Hz."""

    low: float
    high: float


def cone_program(problem: Problem) -> tuple[cp.Problem, cp.Parameter]:
    """Return the least scale on the limits' roots that gives all users an SINR, and its 1 / root.

    The program is compiled once for all SINRs, and has variables only on the serving links.
    """
    scaled = problem.channels * (problem.power[:, None] / problem.noise).sqrt()[..., None]
    channels, (_, users, antennas) = scaled.numpy(), scaled.shape
    station, user = problem.serving.numpy().nonzero()
    real, imag = cp.Variable(len(user) * antennas), cp.Variable(len(user) * antennas)
    # Row (k, t) gives the effective channel from stream t to user k.
    link, listener, antenna = np.indices((len(user), users, antennas)).reshape(3, -1)
    to_effective = scipy.sparse.csr_array(
        (
            channels[station[link], listener, antenna],
            (listener * users + user[link], link * antennas + antenna),
        ),
        shape=(users * users, real.size),
    )
    effective = (
        to_effective.real @ real - to_effective.imag @ imag,
        to_effective.real @ imag + to_effective.imag @ real,
    )
    own = np.eye(users, dtype=bool).ravel()
    interference = [cp.reshape(part[~own], (users, users - 1), order="C") for part in effective]
    inverse_root, scale = cp.Parameter(nonneg=True), cp.Variable()
    disturbance = cp.hstack([*interference, np.ones((users, 1))])
    constraints = [cp.SOC(inverse_root * effective[0][own], disturbance, axis=1)]
    for index in np.unique(station):
        entries = np.flatnonzero(np.repeat(station == index, antennas))
        sent = cp.hstack([real[entries], imag[entries]])
        constraints.append(cp.SOC(scale, sent))
        if problem.antenna_power is not None:
            caps = (problem.antenna_power[index] / problem.power[index]).sqrt().numpy()
            constraints.append(cp.SOC(scale * caps, cp.reshape(sent, (-1, antennas), order="C")))
    return cp.Problem(cp.Minimize(scale), constraints), inverse_root


def bisect(problem: Problem, gap: float) -> Bracket:
    """Bisect on the minimum rate of one network, from what its weakest user could have alone."""
    program, inverse_root = cone_program(problem)
    alone = (problem.channels.norm(dim=2) * problem.serving).T @ problem.power.sqrt()
    low, high = 0.0, math.log2(1 + (alone.square() / problem.noise).min())
    while high > (1 + gap) * low:
        middle = (low + high) / 2
        inverse_root.value = (2**middle - 1) ** -0.5
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                feasible = program.solve(solver=cp.CLARABEL, max_threads=1) <= 1
            except cp.SolverError:  # On the edge of the SINRs that any power can reach.
                feasible = False
        low, high = (middle, high) if feasible else (low, middle)
    return Bracket(low, high)
