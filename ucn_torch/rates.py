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
from ucn_torch.problem import (
    Problem,
    as_precoder,
    flatten_problem,
    on_each_sample,
    reachable_users,
)
from ucn_torch.solvers.core.objectives import geometric_mean, mean_shares


def sinr(problem: Problem, precoder: Tensor) -> Tensor:
    """Return each user's linear SINR, `[..., K]`.

    With `A[t, k] = sum(channels[b, k, m] * precoder[b, t, m])`, the gain of stream t at user k,
    `SINR_k = |A[k, k]|^2 / (noise_k + sum_{t != k} |A[t, k]|^2)`. A channel error adds what it
    lets through to the noise. With `rx_antennas`, it is each stream's behind its LMMSE combiner,
    `[..., K, D]`.

    With `samples` it is each sample's, `[..., S, K, (D)]`, but with `rate="hardening"` the one
    SINR of the bound, `[..., K, (D)]`.

    Examples:
        >>> one_link = Problem(np.array([[[2j]]]), power=1.0, noise=0.5)
        >>> sinr(one_link, MRTPrecoder()(one_link)).round().tolist()
        [8.0]
    """
    return _measure("sinr", problem, precoder)


def user_rates(problem: Problem, precoder: Tensor) -> Tensor:
    """Return each user's unweighted rate in bit/s/Hz, `[..., K]`.

    It is `log2(1 + SINR)`, or with `rx_antennas` `log2 det(I + A^H R^-1 A)`, where A holds the
    user's streams at its antennas and R is the covariance of its interference and noise.

    With `samples` it is the mean of that over them. With `rate="hardening"`, A is instead the mean
    gain over the samples, and R the mean of all else that the user receives.

    Examples:
        >>> torch.allclose(user_rates(problem, precoder), torch.log2(1 + sinr(problem, precoder)))
        True
    """
    return _measure("nats", problem, precoder) / math.log(2)


def sum_rate(problem: Problem, precoder: Tensor) -> Tensor:
    """Return the weighted sum rate in bit/s/Hz, `[...]`.

    Examples:
        >>> torch.allclose(sum_rate(problem, precoder), user_rates(problem, precoder).sum())
        True
    """
    return (user_rates(problem, precoder) * problem.weights).sum(-1)


def geometric_mean_rate(problem: Problem, precoder: Tensor) -> Tensor:
    """Return the weighted geometric mean of the users' rates in bit/s/Hz, `[...]`.

    Users that no serving BS can reach are left out.

    Examples:
        >>> rates = user_rates(problem, precoder)
        >>> torch.allclose(geometric_mean_rate(problem, precoder), rates.log().mean().exp())
        True
    """
    rates = user_rates(problem, precoder)
    shares = mean_shares(problem.weights, reachable_users(problem))
    return geometric_mean(rates, shares) * ((rates > 0) | (shares == 0)).all(-1)


def objective_value(problem: Problem, precoder: Tensor) -> Tensor:
    """Return `sum_rate` or `geometric_mean_rate`, whichever is the problem's objective.

    Examples:
        >>> fair = problem.replace(objective="proportional_fair")
        >>> torch.equal(objective_value(fair, precoder), geometric_mean_rate(fair, precoder))
        True
    """
    fair = getattr(problem, "objective", None) == "proportional_fair"
    return (geometric_mean_rate if fair else sum_rate)(problem, precoder)


def receive_combiners(problem: Problem, precoder: Tensor) -> Tensor:
    """Return the LMMSE combiners `[..., K, D, N]`, or without `rx_antennas` `[..., K]`.

    User k estimates its symbol d as `sum(combiners[k, d] * y[k])`, with no conjugate. With
    `samples` they have that axis before K, unless `rate="hardening"`: then one serves all samples.

    Examples:
        >>> mimo = Problem(channels.view(3, 2, 2, 2), power=1, noise=1, rx_antennas=2, streams=1)
        >>> receive_combiners(mimo, RZFPrecoder()(mimo)).shape
        torch.Size([2, 1, 2])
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
    batch = precoder.shape[: len(problem.batch_shape) - len(problem.precoder_shape)]
    shape = [*torch.broadcast_shapes(batch, problem.batch_shape), problem.noise.shape[-1]]
    if problem.samples is not None and problem.rate == "mean" and quantity != "nats":
        shape.insert(-1, problem.samples)
    if quantity == "combiners":
        antenna_axes = [] if problem.rx_antennas is None else [problem.rx_antennas]
        return precoder.new_zeros(shape + stream_axes + antenna_axes)
    return problem.noise.new_zeros(shape + stream_axes if quantity == "sinr" else shape)


def _sinr(problem: Problem, precoder: Tensor) -> Tensor:
    if problem.rx_antennas is not None:
        return _reception(problem, precoder).sinr()
    effective, noise = _received(problem, precoder)
    amplitudes = effective[..., 0, :, 0]
    gains, own = abs_squared(amplitudes), amplitudes.diagonal(dim1=-2, dim2=-1)
    is_own = torch.eye(gains.shape[-1], dtype=torch.bool, device=gains.device)
    # Subtracting the signal from the total would cancel at high SINR.
    interference = noise + gains.masked_fill(is_own, 0).sum(-2)
    if problem.rate == "hardening":
        variation = abs_squared(own - own.mean(-2, keepdim=True))
        own, interference = own.mean(-2), (interference + variation).mean(-2)
    return abs_squared(own) / interference


def _nats(problem: Problem, precoder: Tensor) -> Tensor:
    if problem.rx_antennas is None:
        nats = _sinr(problem, precoder).log1p()
    else:
        nats = _reception(problem, precoder).rate
    return nats.mean(-2) if problem.samples is not None and problem.rate == "mean" else nats


def _combiners(problem: Problem, precoder: Tensor) -> Tensor:
    noise = problem.noise if problem.rate == "hardening" else _noise(problem)
    combiners = _reception(problem, precoder).combiners().mH * noise.rsqrt()[..., None, None]
    return combiners[..., 0, 0] if problem.rx_antennas is None else combiners


def _reception(problem: Problem, precoder: Tensor) -> Reception:
    effective, noise = _received(problem, precoder)
    if problem.rate == "mean":
        return Reception.of(effective, noise)
    return Reception.hardened(effective, noise.mean(-2))


def _noise(problem: Problem) -> Tensor:
    """Return the noise powers, with an axis for the samples if there are any."""
    return problem.noise if problem.samples is None else problem.noise[..., None, :]


def _received(problem: Problem, precoder: Tensor) -> tuple[Tensor, Tensor]:
    """Return the effective channel `[..., t, D, k, N]`, and the noise with the CSI error's part.

    Both are relative to the thermal noise.
    """
    channels, noise = problem.channels, _noise(problem)
    if problem.rx_antennas is None:
        channels, precoder = channels[..., None, :], precoder[..., None, :]
    precoder = on_each_sample(problem, precoder, 4)
    effective = torch.einsum("...btdm,...bknm->...tdkn", precoder, channels)
    effective = effective * noise.sqrt().reciprocal()[..., None, None, :, None]
    leaked = torch.zeros_like(effective[..., 0, 0, :, 0].real)
    if problem.error_variance is not None:
        leaked = (energy(precoder, 3)[..., None] * problem.error_variance).sum(-2)
    if problem.error_covariance is not None:
        streams = precoder.flatten(-3, -2)
        sent = streams.mT @ streams.conj()
        leaked = torch.einsum("...bmn,...bkmn->...k", sent, problem.error_covariance).real
    return effective, 1 + leaked.clamp_min(0) / noise
