"""Every kernel, under the name of the operator that it stands in for."""
# ruff: noqa: F401

import numba
import torch

from ucn_torch.solvers.kernels.clusters import cluster_grams, cluster_systems, solve_lifted
from ucn_torch.solvers.kernels.launch import counting_flops
from ucn_torch.solvers.kernels.links import (
    add_effective,
    combine,
    constrained,
    divided,
    effective_channel,
    inner,
    leaked_power,
    packing_for,
    priced_sum,
    received_powers,
    times,
    user_power,
    whitened,
)
from ucn_torch.solvers.kernels.matrices import (
    antenna_gram,
    divide,
    divide_relieved,
    lifted_cholesky,
    unwhiten,
    user_gram,
    whiten,
)
from ucn_torch.solvers.kernels.receivers import jacobi_rotations, reception_of
from ucn_torch.solvers.kernels.sweeps import constrained_sweep, newton_within_limit


def self_test() -> None:
    """Run one small kernel, so that a broken compiler shows before a solve has begun."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    signal, _ = received_powers(torch.full((1, 1, 1), 3 + 4j, dtype=torch.complex64, device="cpu"))
    if signal.item() != 25:
        raise RuntimeError("a kernel gave a wrong result")
