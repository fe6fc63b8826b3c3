import itertools

import pytest
import torch
from solver_support import gaussian, random_problem

from ucn_torch import Problem, SymplecticPrecoder, optimize_clusters, select_clusters
from ucn_torch.channels import CellFree
from ucn_torch.precoders import clustering
from ucn_torch.precoders.clustering import strongest_clusters


def value(problem, serving):
    layer = SymplecticPrecoder(mass="curvature")
    return layer.solve(problem.replace(serving=serving)).history[..., -1]


def cell_free(*shape, **fields):
    """Small drops of 16 APs x 2 and 8 users, whose leading axes have this `shape`."""
    generator = CellFree(access_points=16, antennas=2, users=8, side=300.0)
    drops = [generator.drop(seed).channels for seed in range(torch.Size(shape).numel())]
    channels = torch.stack(drops).reshape(*shape, 16, 8, 2)
    return Problem(channels, power=0.2, noise=4e-13, **fields)


@pytest.fixture(params=["joint", "apart"])
def form(request, monkeypatch):
    """Large arrays value their links apart; here small ones do too."""
    if request.param == "apart":
        monkeypatch.setattr(clustering, "_JOINT_ANTENNAS", 0)
    return request.param


def test_it_gains_within_the_budget_and_a_mean_size_gains_more(form):
    problem = cell_free(2, 2)
    strongest = select_clusters(problem.channels, 3)
    each, mean = optimize_clusters(problem, 3), optimize_clusters(problem, mean_size=3)
    assert (each.shape, each.dtype) == (strongest.shape, torch.bool)
    assert (each.sum(-2) == 3).all()
    assert (mean.sum((-2, -1)) == 24).all()
    assert mean.any(-2).all()
    values = [value(problem, serving) for serving in (strongest, each, mean)]
    for worse, better in itertools.pairwise(values):
        assert (better >= worse).all()
        assert better.mean() > 1.005 * worse.mean()


def test_it_is_never_worse_where_the_model_misleads(monkeypatch):
    problem = cell_free(3)
    strongest = select_clusters(problem.channels, 2)
    weakest = select_clusters(problem.channels.reciprocal(), 2)
    lucky = optimize_clusters(problem, 2)[0]
    proposal = torch.cat([lucky[None], weakest[1:]])
    monkeypatch.setattr(clustering._Search, "_jointly", lambda *_: lambda budget: proposal)
    expected = torch.cat([lucky[None], strongest[1:]])
    assert not torch.equal(lucky, strongest[0])
    assert torch.equal(optimize_clusters(problem, 2), expected)
    assert torch.equal(optimize_clusters(problem, mean_size=2), expected)


@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair"])
def test_a_user_leaves_the_bs_at_which_it_is_collinear_with_another(objective, form):
    # Both users are strongest at BS 0, where the sum rate switches the second off.
    channels = torch.tensor([[[10.0, 0], [9, 0]], [[0, 0], [0, 7]]])
    problem = Problem(channels, power=1.0, noise=1.0, objective=objective)
    assert optimize_clusters(problem, 1).tolist() == [[True, False], [False, True]]


def test_an_instance_does_not_depend_on_its_batch_or_its_units():
    problem = cell_free(3).to(torch.complex128)
    together = optimize_clusters(problem, mean_size=2.5, max_users=2)
    for channels, expected in zip(problem.channels, together, strict=True):
        alone = Problem(1e6 * channels.requires_grad_(), power=20.0, noise=40.0, weights=1e-3)
        assert torch.equal(optimize_clusters(alone, mean_size=2.5, max_users=2), expected)


def _fields():
    drawn = cell_free(2, 2).channels
    gains = drawn[:, 0].abs().square().mean(-1)
    directions = gaussian(2, 16, 8, 2, 1, dtype=torch.complex64)
    correlated = 0.01 * gains[..., None, None] * (directions @ directions.mH)
    mixed = torch.stack([drawn[:, 0], drawn[:, 0] * gaussian(16, 8, 2, dtype=drawn.dtype)], -2)
    return {
        "weights": {"weights": torch.tensor([3.0, 1, 1, 0, 1, 2, 1, 1])},
        "fair": {"objective": "proportional_fair"},
        "variance": {"error_variance": 0.01 * gains},
        "covariance": {"error_covariance": correlated},
        "antenna_power": {"antenna_power": torch.tensor([0.02, 0.1])},
        "streams": {"channels": mixed, "rx_antennas": 2},
        "one_stream": {"channels": mixed, "rx_antennas": 2, "streams": 1},
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", _fields())
def test_it_gains_with_every_field(name, form):
    problem = cell_free(2, 2)
    problem = Problem(problem.channels[:, 0], power=0.2, noise=4e-13).replace(**_fields()[name])
    chosen, strongest = (
        rule(problem, mean_size=2.5) for rule in (optimize_clusters, strongest_clusters)
    )
    assert (chosen.sum((-2, -1)) == 20).all()
    assert value(problem, chosen).mean() > 1.005 * value(problem, strongest).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "stations", "antennas", "users"),
    [
        ({"objective": "proportional_fair"}, 12, 2, 6),
        ({"group_size": 5}, 12, 2, 6),
        ({"group_size": 5}, 8, 17, 24),
        ({"rate": "hardening", "power_limit": "mean"}, 12, 2, 6),
        ({"rate": "hardening", "power_limit": "mean", "rx_antennas": 2}, 12, 2, 6),
    ],
    ids=["fair", "groups", "large arrays", "hardening", "streams"],
)
def test_one_choice_serves_all_samples(fields, stations, antennas, users):
    sizes = {"access_points": stations, "antennas": antennas, "users": users}
    sizes |= {"rx_antennas": 2} if "rx_antennas" in fields else {}
    generator = CellFree(**sizes, side=300.0, fading_draws=8)
    channels = torch.stack([generator.drop(seed).read(0, 8) for seed in range(2)])
    problem = Problem(channels, power=0.2, noise=4e-13, samples=8, **fields)
    chosen = optimize_clusters(problem, mean_size=2.5)
    assert chosen.shape == (2, stations, users)
    assert (chosen.sum((1, 2)) == 2.5 * users).all()
    gains = value(problem, chosen) / value(problem, strongest_clusters(problem, mean_size=2.5))
    assert gains.min() > 1 - 1e-5
    assert gains.max() > 1.005


def test_a_short_solve_is_the_beginning_of_the_default_one():
    """The proof that a choice gains rests on this, on crowded networks too."""
    for problem in (random_problem(2, 4, 12, 1, snr_db=25), cell_free(2)):
        short, whole = (
            SymplecticPrecoder(mass="curvature", iterations=count).solve(problem).history
            for count in (clustering._SHORT_ITERATIONS, None)
        )
        assert torch.equal(short, whole[:, : short.shape[1]])


def test_links_go_to_the_users_that_count():
    weights = torch.tensor([1.0, 1, 0, 0, 0, 0, 0, 0])
    sizes = optimize_clusters(cell_free(weights=weights), mean_size=2).sum(0)
    assert sizes[:2].min() > sizes[2:].max()
    assert sizes.min() == 1


@pytest.mark.filterwarnings("ignore:there is no channel")
@pytest.mark.parametrize("budget", [{"size": 3}, {"mean_size": 1.5}, {"size": 2, "max_users": 1}])
def test_it_keeps_to_the_allowed_links_and_serves_every_user_in_reach(budget, form):
    problem = cell_free(2)
    allowed, channels, power = gaussian(2, 16, 8).real > 0, problem.channels.clone(), torch.ones(16)
    allowed[:, :, 0], channels[0, :, 1], power[3] = False, 0, 0
    allowed[:, :, 2] = torch.arange(16) == 5
    problem = problem.replace(channels=channels, serving=allowed, power=0.2 * power)
    serving = optimize_clusters(problem, **budget)
    assert not (serving & ~allowed).any()
    assert not serving[:, 3].any()
    assert serving.any(1).tolist() == [[0, 0, *[1] * 6], [0, *[1] * 7]]
    assert serving.sum(1).max() <= budget.get("size", 16)
    assert serving.sum((1, 2)).max() <= 8 * budget.get("mean_size", 3)
    assert serving.sum(2).max() <= budget.get("max_users", 8)
    assert (value(problem, serving) >= value(problem, strongest_clusters(problem, **budget))).all()


def test_the_whole_network_a_blank_drop_and_an_empty_batch():
    problem = random_problem(3, 4, 2, serving=None)
    assert optimize_clusters(problem, 3).all()
    assert optimize_clusters(random_problem(0, 3, 4, 2), 2).shape == (0, 3, 4)
    with pytest.warns(UserWarning, match="all zero"):
        problem = problem.replace(channels=torch.stack([0 * problem.channels, problem.channels]))
    assert optimize_clusters(problem, mean_size=1.5).sum((1, 2)).tolist() == [0, 6]


@pytest.mark.parametrize(
    ("budget", "message"),
    [
        ({}, "give either size"),
        ({"size": 2, "mean_size": 2}, "give either size"),
        ({"size": 0}, "size must be at least 1"),
        ({"size": 1.5}, "size must be a whole number"),
        ({"size": 4}, "size=4 is larger than the network, which has 3 BSs"),
        ({"mean_size": 0.9}, "mean_size=0.9 leaves users without a BS"),
        ({"size": 1, "max_users": 0}, "max_users must be at least 1"),
        ({"size": 1, "max_users": 2}, "3 BSs can serve 6 of the 7 users; raise it to at least 3"),
        ({"size": 1, "max_users": 3}, "share too few BSs that reach them within problem.serving"),
    ],
)
def test_a_budget_that_cannot_be_met_says_why(budget, message):
    allowed = torch.ones(3, 7, dtype=torch.bool)
    allowed[1:, :4] = False
    with pytest.raises((ValueError, TypeError), match=message):
        optimize_clusters(random_problem(3, 7, 2, serving=allowed), **budget)
