"""For the study only: what else the paper's "RZF" may mean. Never a baseline."""

import torch
from torch import Tensor

from ucn_torch._support.tensors import energy, inverse_sqrt, scale
from ucn_torch.problem import Problem

INVERSES = {
    "joint": "joint",
    "local": "per BS, all users",
    "own": "per BS, its own users",
}
SCALINGS = {
    "user": "equal power per user",
    "bs": "scaled per BS only",
    "blurred": "equal power per user, 1% of it random",
}

_BLUR_AMPLITUDE = 0.1


def unit_channels(problem: Problem) -> Tensor:
    """Return the channels of one instance in units where every limit and noise is 1."""
    return scale(problem.channels, (problem.power[:, None] / problem.noise).sqrt())


def study_rzf(problem: Problem, inverse: str, scaling: str) -> Tensor:
    """Return the precoder `[B, K, M]` for a key of `INVERSES` and one of `SCALINGS`."""
    channels = unit_channels(problem).to(torch.complex128)
    beams = _directions(channels, problem.serving, inverse) * problem.serving[..., None]
    if scaling != "bs":
        beams = scale(beams, inverse_sqrt(energy(beams).sum(0, keepdim=True)))
    if scaling == "blurred":
        generator = torch.Generator().manual_seed(0)
        blur = torch.randn(beams.shape, dtype=beams.dtype, generator=generator).to(beams.device)
        beams = _at_limit(beams) + _BLUR_AMPLITUDE * _at_limit(blur * problem.serving[..., None])
    return scale(_at_limit(beams), problem.power.sqrt()).to(problem.channels.dtype)


def _at_limit(beams: Tensor) -> Tensor:
    return scale(beams, inverse_sqrt(energy(beams).sum(1)))


def _directions(channels: Tensor, serving: Tensor, inverse: str) -> Tensor:
    _, users, antennas = channels.shape
    if inverse == "joint":
        rows = channels.transpose(0, 1).flatten(1)
        gram = rows @ rows.mH
        gram.diagonal().add_(users / serving.any(1).sum())
        return torch.linalg.solve(gram, rows).conj().unflatten(1, (-1, antennas)).transpose(0, 1)
    rows = channels * serving[..., None] if inverse == "own" else channels
    gram = rows.mH @ rows
    gram.diagonal(dim1=1, dim2=2).add_(serving.sum(1, keepdim=True).clamp_min(1))
    return torch.linalg.solve(gram, rows.mH).mT
