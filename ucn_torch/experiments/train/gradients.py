"""The loss's gradient on one batch: exact, or that of the loss smoothed over nearby weights."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from ucn_torch import UnrolledPrecoder, objective_value
from ucn_torch.experiments.problem_config import Problems
from ucn_torch.solvers.core.scaling import network_of

# From the objective after each layer, `[N, layers]`.
Loss = Callable[[Tensor], Tensor]

_CORRELATION = 0.8


def layer_rates(layer: UnrolledPrecoder, problems: Problems) -> Tensor:
    """Return the objective after each layer; of the last, on the true channels."""
    solution = layer.solve(problems.design)
    rates = solution.trajectory[..., 1:]
    if problems.truth is problems.design:
        return rates
    achieved = objective_value(problems.truth, solution.precoder)
    return torch.cat([rates[..., :-1], achieved[..., None]], -1)


def exact_gradient(layer: UnrolledPrecoder, problems: Problems, loss: Loss) -> tuple[Tensor, float]:
    """Return the gradient as one vector, by backpropagation, and the mean rate."""
    rates = layer_rates(layer, problems)
    parts = torch.autograd.grad(loss(rates), list(layer.parameters()), materialize_grads=True)
    return torch.cat([part.flatten() for part in parts]).double(), _mean_rate(rates)


@torch.no_grad()
def smoothed_gradient(
    layer: UnrolledPrecoder,
    problems: Problems,
    loss: Loss,
    *,
    width: float,
    random: np.random.Generator,
) -> tuple[Tensor, float]:
    """Estimate the gradient of the mean loss under Gaussian noise on the weights, by two solves.

    With the identity mass, the best steps are so long that the strongest users' streams oscillate
    chaotically. The rate hardly notices, but its exact gradient is then nearly all noise.
    """
    weights = parameters_to_vector(layer.parameters())
    # Weights act through a problem's features, so noise across those would only add variance.
    features = network_of(problems.design).profile().features().double().cpu()
    noise = _noise(layer, random).view(-1, features.shape[1])
    noise = (noise @ torch.linalg.pinv(features) @ features).flatten().to(weights.device)
    try:
        ahead, behind = (
            layer_rates(_set_weights(layer, weights + sign * width * noise), problems)
            for sign in (1, -1)
        )
    finally:
        _set_weights(layer, weights)
    slope = (loss(ahead).double() - loss(behind).double()) / (2 * width)
    return slope * noise, (_mean_rate(ahead) + _mean_rate(behind)) / 2


def _noise(layer: UnrolledPrecoder, random: np.random.Generator) -> Tensor:
    """Return noise of unit variance. Neighbouring layers share much of theirs.

    The estimate is then the gradient averaged over nearby layers. That still leads downhill, and
    finds a change that suits the whole schedule with far fewer solves.
    """
    sizes = [parameter.numel() for parameter in layer.parameters()]
    noise = torch.from_numpy(random.standard_normal(sum(sizes)))
    for parameter, part in zip(layer.parameters(), noise.split(sizes), strict=True):
        if parameter is not layer.shaping:
            for before, row in pairwise(part.view(layer.layers, -1)):
                row.copy_(_CORRELATION * before + (1 - _CORRELATION**2) ** 0.5 * row)
    return noise


def _set_weights(layer: UnrolledPrecoder, weights: Tensor) -> UnrolledPrecoder:
    parameters = list(layer.parameters())
    parts = weights.split([parameter.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.copy_(part.view_as(parameter))
    return layer


def _mean_rate(rates: Tensor) -> float:
    return rates[..., -1].mean().item()
