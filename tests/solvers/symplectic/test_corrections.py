"""The unrolled layer's corrections for each user, BS and link."""

import pytest
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ucn_torch import (
    Problem,
    SymplecticPrecoder,
    UnrolledPrecoder,
    check_precoder,
    objective_value,
    select_clusters,
)

# BSs, users, antennas and the cluster size, for each form of the mass.
SHAPES = {"link": (3, 7, 12, 2), "cluster": (9, 6, 2, 4)}
forms = pytest.mark.parametrize("form", SHAPES)


@pytest.fixture(autouse=True)
def form_by_shape(monkeypatch):
    """Networks this small would all take blocks over clusters."""
    monkeypatch.setattr(
        "ucn_torch.solvers.symplectic.forms.suits_cluster_blocks",
        lambda network: network.serving.shape[1] == SHAPES["cluster"][0],
    )


def channels_of(form, batch=(), rx_antennas=None, seed=0):
    stations, users, antennas, _ = SHAPES[form]
    random = torch.Generator().manual_seed(seed)
    rows = (*batch, stations, users, rx_antennas or 1)
    channels = torch.randn(*rows, antennas, dtype=torch.complex128, generator=random)
    channels = channels * torch.randn(*rows[:-1], 1, 1, generator=random).exp()
    return channels if rx_antennas else channels[..., 0, :]


def problem_of(form, channels, power=10.0, noise=1.0, **fields):
    size, rx_antennas = SHAPES[form][3], fields.get("rx_antennas")
    fields.setdefault("serving", select_clusters(channels.detach(), size, rx_antennas=rx_antennas))
    return Problem(channels, power=power, noise=noise, **fields)


def perturbed(spread=0.1, **options):
    options |= {"corrections": True, "crowded": True}
    layer = UnrolledPrecoder(layers=2, mass="curvature", **options).double()
    weights = parameters_to_vector(layer.parameters()).detach()
    noise = torch.randn(weights.shape, generator=torch.Generator().manual_seed(1))
    vector_to_parameters(weights + spread * noise, layer.parameters())
    return layer


@forms
@pytest.mark.parametrize(
    "fields",
    [{}, {"objective": "proportional_fair", "error_variance": 0.01}, {"antenna_power": 2.0}],
)
@pytest.mark.parametrize("crowded", [False, True])
def test_untrained_corrections_give_the_fixed_mode(form, fields, crowded):
    problem = problem_of(form, channels_of(form), **fields)
    fixed = SymplecticPrecoder(iterations=3, mass="curvature", adaptive=False)
    layer = UnrolledPrecoder(layers=3, mass="curvature", corrections=True, crowded=crowded)
    torch.testing.assert_close(layer(problem), fixed(problem))


@forms
def test_every_weight_of_a_form_acts_on_that_form_alone(form):
    layer, problem = perturbed(), problem_of(form, channels_of(form))
    layer.solve(problem).trajectory[-1].backward()
    for name, weights in layer.named_parameters():
        if name.endswith("_output"):
            acts = weights.grad is not None and bool(weights.grad.abs().sum(1).all())
            assert acts == name.startswith(form), name


@forms
def test_each_layer_learns_its_noise_where_users_align_their_interference(form):
    channels = channels_of(form, rx_antennas=4)
    serving = select_clusters(channels, 1, rx_antennas=4)
    layer = perturbed()
    problem = problem_of(form, channels, power=100.0, rx_antennas=4, serving=serving)
    layer.solve(problem).trajectory[-1].backward()
    assert layer.noise_levels.grad.abs().min() > 1e-3


@forms
def test_reordering_users_and_stations_reorders_the_precoder(form):
    layer, channels = perturbed(), channels_of(form)
    random = torch.Generator().manual_seed(2)
    stations, users = (torch.randperm(count, generator=random) for count in channels.shape[:2])
    weights = torch.rand(len(users), dtype=torch.float64, generator=random)
    precoder = layer(problem_of(form, channels, weights=weights))
    reordered = layer(problem_of(form, channels[:, users], weights=weights[users]))
    torch.testing.assert_close(reordered, precoder[:, users])
    if form == "cluster":  # with a block for each link, BSs move in the order of their numbers
        reordered = layer(problem_of(form, channels[stations], weights=weights))
        torch.testing.assert_close(reordered, precoder[stations])
    starts = (
        layer.solve(problem_of(form, each)).trajectory[0] for each in (channels, channels[stations])
    )
    torch.testing.assert_close(*starts)


@forms
def test_units_and_the_scale_of_the_weights_change_nothing(form):
    layer, channels = perturbed(), channels_of(form)
    scaled = problem_of(form, channels * 1e-6, power=40.0, noise=4e-12, weights=50.0)
    torch.testing.assert_close(layer(scaled), 2 * layer(problem_of(form, channels)))


@forms
def test_an_instance_does_not_feel_its_batch(form):
    layer, channels = perturbed(), channels_of(form, batch=(3,))
    alone = torch.stack([layer(problem_of(form, each)) for each in channels])
    torch.testing.assert_close(layer(problem_of(form, channels)), alone)


@forms
@pytest.mark.parametrize("recompute", [False, True])
def test_the_gradient_by_the_channels_is_the_finite_difference(form, recompute):
    layer, channels = perturbed(recompute=recompute), channels_of(form).requires_grad_()
    serving, direction = problem_of(form, channels).serving, channels_of(form, seed=3)

    def rate(step):
        problem = problem_of(form, channels + step * direction, serving=serving)
        return objective_value(problem, layer(problem))

    (gradient,) = torch.autograd.grad(rate(0), channels)
    slope = (gradient.conj() * direction).real.sum().item()
    assert slope == pytest.approx((rate(1e-6) - rate(-1e-6)).item() / 2e-6, rel=1e-4)


@forms
@pytest.mark.filterwarnings("ignore::ucn_torch._support.warnings.BlankChannelWarning")
@pytest.mark.parametrize("rx_antennas", [None, 2])
@pytest.mark.parametrize("spread", [0.1, 100])
def test_any_weights_stay_feasible_with_an_idle_station_and_a_lost_user(form, rx_antennas, spread):
    channels = channels_of(form, rx_antennas=rx_antennas).to(torch.complex64)
    channels[0], channels[:, 1] = 0, 0
    layer = perturbed(spread, rounds=1).float()
    problem = problem_of(form, channels.requires_grad_(), rx_antennas=rx_antennas)
    precoder = layer(problem)
    check_precoder(problem, precoder)
    inputs = [channels, *layer.parameters()]
    rate = objective_value(problem, precoder)
    gradients = torch.autograd.grad(rate, inputs, materialize_grads=True)
    assert rate > 0 and all(gradient.isfinite().all() for gradient in gradients)


def test_rounds_set_the_factorisations_of_a_layer(monkeypatch):
    problem, cholesky, calls = (
        problem_of("cluster", channels_of("cluster")),
        torch.linalg.cholesky_ex,
        [],
    )
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda *a, **k: calls.append(1) or cholesky(*a, **k)
    )
    UnrolledPrecoder(layers=3, mass="curvature", rounds=1)(problem)
    assert len(calls) == 1 + 3  # the start takes one


def test_building_a_layer_leaves_the_random_state_alone():
    before = torch.get_rng_state()
    first, second = (UnrolledPrecoder(mass="curvature", corrections=True) for _ in range(2))
    assert torch.equal(torch.get_rng_state(), before)
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mass": "identity", "corrections": True}, "corrections=True needs mass=curvature"),
        ({"mass": "identity", "rounds": 1}, "rounds=1 needs mass=curvature"),
        ({"crowded": True}, "crowded=True needs corrections=True"),
        ({"rounds": 0}, "rounds must be"),
        ({"width": -1}, "width must be"),
    ],
)
def test_a_bad_option_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        UnrolledPrecoder(**{"mass": "curvature"} | options)


@forms
@pytest.mark.parametrize("mass", ["identity", "curvature"])
def test_autocast_leaves_the_schedule_alone(form, mass):
    layer = perturbed().float() if mass == "curvature" else UnrolledPrecoder(layers=2)
    problem = problem_of(form, channels_of(form).to(torch.complex64))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        schedule = layer.schedule(problem)
    torch.testing.assert_close(schedule, layer.schedule(problem), rtol=0, atol=0)
