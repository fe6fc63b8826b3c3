"""The highest minimum rate and the least power by second-order cone programs. It needs cvxpy.

These are the textbook's methods, and share no code with `MaxMinPrecoder` and `MinPowerPrecoder`.
"""

import math
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from ucn_torch.problem import Problem


class Bracket(NamedTuple):
    """The best minimum rate lies between these, in bit/s/Hz."""

    low: float
    high: float


def _cones(problem: Problem, inverse_root: Any, scale: Any) -> tuple[list[Any], Any]:
    """Return the constraints, and the precoder's entries in root watts.

    All users get an SINR of `inverse_root ** -2`, within the limits' roots times `scale`. There are
    variables only on the serving links.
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
    disturbance = cp.hstack([*interference, np.ones((users, 1))])
    constraints = [cp.SOC(inverse_root * effective[0][own], disturbance, axis=1)]
    for index in np.unique(station):
        entries = np.flatnonzero(np.repeat(station == index, antennas))
        sent = cp.hstack([real[entries], imag[entries]])
        constraints.append(cp.SOC(scale, sent))
        if problem.antenna_power is not None:
            caps = (problem.antenna_power[index] / problem.power[index]).sqrt().numpy()
            constraints.append(cp.SOC(scale * caps, cp.reshape(sent, (-1, antennas), order="C")))
    amplitude = np.tile(problem.power.sqrt().numpy()[station].repeat(antennas), 2)
    return constraints, cp.multiply(amplitude, cp.hstack([real, imag]))


def least_power(problem: Problem, rate: float) -> float:
    """Return the watts that give each user of one network `rate`; infinite if none do."""
    constraints, entries = _cones(problem, (2**rate - 1) ** -0.5, cp.Constant(1.0))
    program = cp.Problem(cp.Minimize(cp.norm(entries)), constraints)
    return float(program.solve(solver=cp.CLARABEL, max_threads=1)) ** 2


def bisect(problem: Problem, gap: float) -> Bracket:
    """Bisect on the minimum rate of one network, from what its weakest user could have alone."""
    # The least scale on the limits that gives an SINR. It is compiled once for all SINRs.
    inverse_root, scale = cp.Parameter(nonneg=True), cp.Variable()
    program = cp.Problem(cp.Minimize(scale), _cones(problem, inverse_root, scale)[0])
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
