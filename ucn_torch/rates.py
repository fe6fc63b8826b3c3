"""What a precoder achieves: SINR, rates and power."""

import math

import torch
from torch import Tensor

from ucn_torch._tensors import abs_squared, energy, without_autocast
from ucn_torch.problem import Problem, as_channels, as_precoder


def sinr(problem: Problem, precoder: Tensor) -> Tensor:
    """Return each user's linear SINR, `[..., K]`.

    With `A[t, k] = sum(channels[b, k, m] * precoder[b, t, m])`, stream t as user k hears it,
    `SINR_k = |A[k, k]|^2 / (noise_k + sum_{t != k} |A[t, k]|^2)`. The precoder `[..., B, K, M]` is
    taken as it is: neither the serving mask nor the power limit is applied to it.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"the first argument must be a Problem, got {type(problem).__name__}")
    precoder = as_precoder(problem, precoder)
    with without_autocast(precoder.device):
        heard = torch.einsum("...btm,...bkm->...tk", precoder, problem.channels)
        gains = abs_squared(heard * problem.noise.sqrt().reciprocal()[..., None, :])
        own = torch.eye(gains.shape[-1], dtype=torch.bool, device=gains.device)
        # Subtracting the signal from the total would cancel at high SINR.
        return gains.diagonal(dim1=-2, dim2=-1) / (1 + gains.masked_fill(own, 0).sum(-2))


def user_rates(problem: Problem, precoder: Tensor) -> Tensor:
    """Return each user's unweighted rate `log2(1 + SINR)` in bit/s/Hz, `[..., K]`."""
    return sinr(problem, precoder).log1p() / math.log(2)


def sum_rate(problem: Problem, precoder: Tensor) -> Tensor:
    """Return the weighted sum rate in bit/s/Hz, `[...]`."""
    return (user_rates(problem, precoder) * problem.weights).sum(-1)


def power_used(precoder: Tensor) -> Tensor:
    """Return the power in watts that each BS sends, `[..., B]`."""
    return energy(as_channels(precoder, "precoder"), 2)
