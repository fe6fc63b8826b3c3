"""What a precoder achieves: SINRs, rates and the objective.

The precoder is taken as it is: `check_precoder` says whether it keeps to the clusters and limits.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ucn_torch import _compile
from ucn_torch._support.precision import full_precision, hold_in_backward
from ucn_torch._support.receivers import Reception
from ucn_torch._support.tensors import abs_squared, energy
from ucn_torch.problem import Problem, as_precoder, flatten_problem, reachable_users
from ucn_torch.solvers.core.objectives import geometric_mean, mean_shares


def sinr(problem: Problem, precoder: Tensor) -> Tensor:
    """Return each user's linear SINR, `[..., K]`.

    With `A[t, k] = sum(channels[b, k, m] * precoder[b, t, m])`, stream t as user k hears it,
    `SINR_k = |A[k, k]|^2 / (noise_k + sum_{t != k} |A[t, k]|^2)`. A channel error adds what it
    lets through to the noise. With `rx_antennas`, it is each stream's behind its LMMSE combiner,
    `[..., K, D]`.
    """
    return _measure("sinr", problem, precoder)


def user_rates(problem: Problem, precoder: Tensor) -> Tensor:
    """Return each user's unweighted rate in bit/s/Hz, `[..., K]`.

    It is `log2(1 + SINR)`, or with `rx_antennas` `log2 det(I + A^H R^-1 A)`, where A holds the
    user's streams at its antennas and R is the covariance of its interference and noise.
    """
    return _measure("nats", problem, precoder) / math.log(2)


def sum_rate(problem: Problem, precoder: Tensor) -> Tensor:
    """Return the weighted sum rate in bit/s/Hz, `[...]`."""
    return (user_rates(problem, precoder) * problem.weights).sum(-1)


def geometric_mean_rate(problem: Problem, precoder: Tensor) -> Tensor:
    """Return the weighted geometric mean of the users' rates in bit/s/Hz, `[...]`.

    Users that no serving BS can reach are left out.
    """
    rates = user_rates(problem, precoder)
    shares = mean_shares(problem.weights, reachable_users(problem))
    return geometric_mean(rates, shares) * ((rates > 0) | (shares == 0)).all(-1)


def objective_value(problem: Problem, precoder: Tensor) -> Tensor:
    """Return `sum_rate` or `geometric_mean_rate`, whichever is the problem's objective."""
    fair = getattr(problem, "objective", None) == "proportional_fair"
    return (geometric_mean_rate if fair else sum_rate)(problem, precoder)


def receive_combiners(problem: Problem, precoder: Tensor) -> Tensor:
    """Return the LMMSE combiners `[..., K, D, N]`, or without `rx_antennas` `[..., K]`.

    User k estimates its symbol d as `sum(combiners[k, d] * y[k])`, with no conjugate.
    """
    return _measure("combiners", problem, precoder)


def _measure(quantity: str, problem: Problem, precoder: Tensor) -> Tensor:
    precoder = as_precoder(problem, precoder)
    if not _compile.is_compiled():
        return _measure_precisely(problem, [precoder], quantity)[0]
    blank = _blank(quantity, problem, precoder)
    return _compile.call("rates", problem, [precoder], quantity, [blank])[0]


def _measure_precisely(problem: Problem, others: Sequence[Tensor], quantity: str) -> list[Tensor]:
    (precoder,), measure = others, {"sinr": _sinr, "nats": _nats, "combiners": _combiners}[quantity]
    with full_precision(precoder.device):
        result = measure(problem, precoder)
    hold_in_backward([result], [precoder, *flatten_problem(problem)[0]])
    return [result]


_compile.register("rates", _measure_precisely)


def _blank(quantity: str, problem: Problem, precoder: Tensor) -> Tensor:
    """Return a tensor with the shape and type of the quantity."""
    stream_axes = [] if problem.streams is None else [problem.streams]
    batch = precoder.shape[: -3 - len(stream_axes)]
    shape = [*torch.broadcast_shapes(batch, problem.batch_shape), problem.noise.shape[-1]]
    if quantity == "combiners":
        antenna_axes = [] if problem.rx_antennas is None else [problem.rx_antennas]
        return precoder.new_zeros(shape + stream_axes + antenna_axes)
    return problem.noise.new_zeros(shape + stream_axes if quantity == "sinr" else shape)


def _sinr(problem: Problem, precoder: Tensor) -> Tensor:
    effective, noise = _listen(problem, precoder)
    if problem.rx_antennas is not None:
        return Reception.of(effective, noise).sinr()
    gains = abs_squared(effective[..., 0, :, 0])
    own = torch.eye(gains.shape[-1], dtype=torch.bool, device=gains.device)
    # Subtracting the signal from the total would cancel at high SINR.
    return gains.diagonal(dim1=-2, dim2=-1) / (noise + gains.masked_fill(own, 0).sum(-2))


def _nats(problem: Problem, precoder: Tensor) -> Tensor:
    if problem.rx_antennas is None:
        return _sinr(problem, precoder).log1p()
    return Reception.of(*_listen(problem, precoder)).rate


def _combiners(problem: Problem, precoder: Tensor) -> Tensor:
    combiners = Reception.of(*_listen(problem, precoder)).combiners().mH
    combiners = combiners * problem.noise.rsqrt()[..., None, None]
    return combiners[..., 0, 0] if problem.rx_antennas is None else combiners


def _listen(problem: Problem, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """Return `[..., t, D, k, N]`, what users hear, and their noise with the channel error's part.

    Both are relative to the thermal noise.
    """
    channels = problem.channels
    if problem.rx_antennas is None:
        channels, precoder = channels[..., None, :], precoder[..., None, :]
    effective = torch.einsum("...btdm,...bknm->...tdkn", precoder, channels)
    effective = effective * problem.noise.sqrt().reciprocal()[..., None, None, :, None]
    leaked = torch.zeros_like(effective[..., 0, 0, :, 0].real)
    if problem.error_variance is not None:
        leaked = (energy(precoder, 3)[..., None] * problem.error_variance).sum(-2)
    if problem.error_covariance is not None:
        streams = precoder.flatten(-3, -2)
        sent = streams.mT @ streams.conj()
        leaked = torch.einsum("...bmn,...bkmn->...k", sent, problem.error_covariance).real
    return effective, 1 + leaked.clamp_min(0) / problem.noise
