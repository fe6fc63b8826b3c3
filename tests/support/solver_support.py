"""Seeded problems, every method by name, and checks that do not use the package's own rates."""

import math
from functools import partial
from inspect import signature

import numpy as np
import torch

import ucn_torch
from ucn_torch import Problem
from ucn_torch.precoders import registry
from ucn_torch.solvers.baselines.wmmse import GaussSeidel
from ucn_torch.solvers.symplectic.forms import per_link_form

FIELDS = ("channels", "power", "noise", "serving", "weights")

# The registry's methods, two of them under the short names that tests use, and some variants.
_SHORT_NAMES = {"symplectic": "paper", "symplectic_curvature": "curvature"}
_BUILDERS = {
    "identity": ucn_torch.SymplecticPrecoder,
    **{_SHORT_NAMES.get(name, name): method.build for name, method in registry.METHODS.items()},
    "unrolled_identity": partial(ucn_torch.UnrolledPrecoder, mass="identity"),
    "unrolled_curvature": partial(ucn_torch.UnrolledPrecoder, mass="curvature"),
    "local_rzf": partial(ucn_torch.RZFPrecoder, variant="local"),
}
del _BUILDERS["unrolled"]


def _taking(option):
    return tuple(name for name, make in _BUILDERS.items() if option in signature(make).parameters)


# These optimise something other than the problem's objective, and take no unequal weights.
OTHER_OBJECTIVES = tuple(name for name, method in registry.METHODS.items() if method.history_of)
WITH_AUTOGRAD = tuple(name for name in _BUILDERS if name not in OTHER_OBJECTIVES)
METHODS = tuple(name for name in WITH_AUTOGRAD if name not in ("adam", "lbfgs"))
ITERATIVE = tuple(name for name in _taking("start") if name in METHODS)
UNROLLED = _taking("layers")
CLOSED_FORM = tuple(name for name in METHODS if name not in (*ITERATIVE, *UNROLLED))
SYMPLECTIC = _taking("mass")


class CurvatureGaussSeidel(ucn_torch.SymplecticPrecoder):
    """The form that large networks get, on networks small enough for a test."""

    def __init__(self, **options):
        super().__init__(mass="curvature", **options)

    def _forms(self, network):
        return [(per_link_form(network)(self._settings()), None)]


class WMMSEGaussSeidel(ucn_torch.WMMSEPrecoder):
    def _forms(self, network):
        return [(GaussSeidel(), None)]


_FORMS = {"curvature_in_turn": CurvatureGaussSeidel, "wmmse_in_turn": WMMSEGaussSeidel}


def build(name, iterations, device="cpu", **options):
    """Return a method. An unrolled one gets non-zero parameters, as after training."""
    make = partial((_BUILDERS | _FORMS)[name], **options)
    if name in CLOSED_FORM:
        return make()
    if name not in UNROLLED:
        return make(iterations=iterations)
    layer, generator = make(layers=iterations), torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.05 * torch.randn(parameter.shape, generator=generator)
    return layer.to(device)


def gaussian(*shape, seed=0, dtype=torch.complex128, device="cpu"):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=torch.complex128, generator=generator).to(device, dtype)


def random_problem(
    *shape, cluster=2, snr_db=10, seed=0, dtype=torch.complex128, device="cpu", **fields
):
    """Return a problem `[..., B, K, M]` with unequal gains, powers, noises, weights and masks."""
    random = np.random.default_rng(seed)
    *batch, stations, users, _ = shape

    def around_one(*size):
        return torch.from_numpy(random.uniform(0.5, 1.5, (*batch, *size)))

    gains = around_one(stations, users)
    channels = gaussian(*shape, seed=seed) * gains[..., None] * 10 ** (snr_db / 20)
    drawn = {
        "power": around_one(stations),
        "noise": around_one(users),
        "weights": around_one(users),
        "serving": gains.argsort(-2, descending=True).argsort(-2) < cluster,
    }
    return Problem(channels.to(device, dtype), **drawn | fields)


def replace(problem, **fields):
    fields = {name: getattr(problem, name) for name in FIELDS} | fields
    return Problem(fields.pop("channels"), **fields)


def instance(problem, index):
    return replace(problem, **{name: getattr(problem, name)[index] for name in FIELDS})


def feasible_point(problem, seed=1):
    """Return a random precoder with every serving BS at its limit."""
    channels = problem.channels
    precoder = gaussian(*channels.shape, seed=seed).to(channels) * problem.serving[..., None]
    share = problem.power / station_power(precoder).clamp_min(1e-30)
    return precoder * share.sqrt().to(problem.power)[..., None, None]


def station_power(precoder):
    return torch.view_as_real(precoder).double().square().sum((-3, -2, -1))


def true_sinr(problem, precoder):
    """The signal model in double precision, written apart from the package and differentiable."""
    channels, precoder = problem.channels.cdouble(), precoder.cdouble()
    heard = (channels @ precoder.mT).sum(-3)
    gains = heard.real**2 + heard.imag**2
    signal = gains.diagonal(dim1=-2, dim2=-1)
    return signal / ((gains - signal.diag_embed()).sum(-1) + problem.noise)


def true_rate(problem, precoder):
    return (problem.weights * true_sinr(problem, precoder).log1p()).sum(-1) / math.log(2)


def rate_gradient(problem, precoder):
    """Return the real gradient of the rate in bit/s/Hz on the serving links, by autograd."""
    precoder = precoder.detach().cdouble().requires_grad_()
    (gradient,) = torch.autograd.grad(true_rate(problem, precoder).sum(), precoder)
    return gradient * problem.serving[..., None]


def assert_feasible(problem, precoder):
    channels = problem.channels
    assert precoder.shape == channels.shape
    assert (precoder.dtype, precoder.device) == (channels.dtype, channels.device)
    assert precoder.isfinite().all()
    assert (station_power(precoder) <= problem.power.double() * (1 + 1e-5)).all()
    assert not precoder[~problem.serving].any()


def assert_near(actual, expected, tolerance):
    """Check that the error is at most `tolerance` times the size of `expected`."""
    expected = torch.as_tensor(expected, device=actual.device)
    assert actual.shape == expected.shape
    error, size = (torch.linalg.vector_norm(x).item() for x in (actual - expected, expected))
    assert error <= tolerance * size, f"error {error:.3g} on a size of {size:.3g}"
