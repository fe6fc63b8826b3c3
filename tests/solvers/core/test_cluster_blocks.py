"""The block over each user's cluster: its algebra, the choice of form, and what it reaches."""

import pytest
import torch
from fields_support import problem_with
from solver_support import assert_near, build, gaussian, random_problem, true_rate
from torch.utils._python_dispatch import TorchDispatchMode

from ucn_torch import Problem, dbm_to_watts, select_clusters
from ucn_torch.channels import CellFree
from ucn_torch.solvers.core import cluster_blocks as blocks
from ucn_torch.solvers.core.csi_error import Penalty
from ucn_torch.solvers.core.forms import suits_cluster_blocks
from ucn_torch.solvers.core.scaling import network_of


def direct_solution(network, quadratic, matrices):
    """Solve each user's normal equations over the antennas of its cluster, one by one."""
    channels, serving = network.conj_channels[0], network.serving[0]
    price, own, pull = (field[0] for field in quadratic[:3])
    result = torch.zeros_like(channels)
    for user in range(channels.shape[1]):
        cluster = serving[:, user].nonzero()[:, 0]
        if len(cluster):
            rows, weights = channels[cluster].transpose(0, 1).flatten(1), price.clone()
            weights[user] = own[user]
            matrix = rows.mH @ (weights[:, None] * rows) + torch.block_diag(*matrices[cluster])
            solution = pull[user] * rows[user] @ torch.linalg.inv(matrix)
            result[cluster, user] = solution.view(len(cluster), -1)
    return result


@pytest.mark.parametrize("penalty", ["scalar", "diagonal", "matrix"])
@pytest.mark.parametrize(
    ("kind", "shape", "cluster"),
    [
        (blocks.AntennaSpace, (5, 7, 2), 3),
        (blocks.UserSpace, (5, 4, 3), 3),
        (blocks.SharedUserSpace, (3, 4, 2), 3),
        (blocks.SharedUserSpace, (3, 4, 8), 3),
        (blocks.SharedAntennaSpace, (2, 7, 2), 2),
    ],
)
def test_each_algebra_solves_the_same_equations(kind, shape, cluster, penalty, device):
    problem, (stations, users, antennas) = random_problem(*shape, cluster=cluster), shape
    if cluster < stations:
        problem.serving[:2, 0] = problem.serving[:, 1] = False
    network = network_of(problem.to(device))
    price, own, diagonal = (
        gaussian(1, *size, seed=seed, device=device).abs()
        for seed, size in enumerate([(users,), (users,), (stations, antennas)])
    )
    quadratic = blocks.Quadratic(price, own, gaussian(1, users, seed=5, device=device))
    root = gaussian(1, stations, antennas, antennas, seed=6, device=device)
    given = Penalty(
        diagonal[..., :1] if penalty == "scalar" else diagonal,
        root @ root.mH if penalty == "matrix" else None,
    )
    expected = direct_solution(network, quadratic, given.added_to(torch.zeros_like(root))[0])

    solver = blocks.cluster_blocks(network)
    assert type(solver) is kind
    near = network.point(network.links.pack(gaussian(1, *shape, seed=8, device=device)))
    for point in (None, near):
        found = solver.prepare(quadratic, point)(given)
        assert_near(network.links.unpack(found.position())[0], expected, 1e-9)
        assert_near(found.loads.flatten(), expected.abs().square().sum((1, 2)), 1e-9)


def cell_free(size, dbm=23, **sizes):
    channels = CellFree(**sizes).drop(0).channels
    levels = {"power": dbm_to_watts(dbm), "noise": dbm_to_watts(-94)}
    return Problem(channels, serving=select_clusters(channels, size), **levels)


@pytest.mark.parametrize("size", [4, 16], ids=["antenna space", "user space"])
def test_single_precision_reaches_what_double_does(size):
    problem = cell_free(size, 33, access_points=40, users=12)
    layer = build("curvature", 20)
    single, double = (true_rate(problem, layer(p)) for p in (problem, problem.to(torch.complex128)))
    assert_near(single, double, 1e-3)


def test_with_small_arrays_five_steps_beat_bss_in_turn_and_a_rising_wmmse():
    problem = cell_free(12, access_points=30, antennas=1, users=8)
    ours = build("curvature", 5).solve(problem).history[-1]
    assert ours > 1.01 * build("curvature_in_turn", 5).solve(problem).history[-1]
    wmmse = build("wmmse", 15).solve(problem).trajectory
    assert (wmmse.diff() >= 0).all() and wmmse[-1] > 0.98 * ours
    assert wmmse[5] > build("wmmse_in_turn", 5).solve(problem).history[-1]


class Count(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.operations += 1
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("name", ["curvature", "wmmse", "rzf", "local_rzf", "identity"])
def test_no_method_loops_over_small_access_points(name):
    counts = []
    for stations in (20, 60):
        problem = cell_free(4, access_points=stations, antennas=2, users=10)
        with Count() as count:
            build(name, 2)(problem)
        counts.append(count.operations)
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    ("shape", "size", "over_clusters"),
    [
        ((100, 40, 4), 10, True),
        ((100, 40, 4), 1, True),
        ((1000, 400, 4), 10, True),
        ((21, 300, 128), 3, False),
        ((21, 300, 128), 21, True),
        ((1, 14, 1536), 1, True),
        ((1, 4, 4), 1, False),
    ],
)
def test_the_form_follows_the_sizes(shape, size, over_clusters):
    serving = (torch.arange(shape[0]) < size)[:, None].expand(shape[:2])
    problem = Problem(torch.ones(1).expand(shape), power=1.0, noise=1.0, serving=serving)
    assert bool(suits_cluster_blocks(network_of(problem))) == over_clusters


@pytest.mark.parametrize("name", ["curvature", "wmmse"])
def test_a_mixed_batch_is_split_and_each_instance_solved_once(name, monkeypatch):
    problem = problem_with(shape=(3, 3, 5, 4))
    problem.serving[1] = select_clusters(problem.channels[1], 1)
    assert suits_cluster_blocks(network_of(problem)).tolist() == [True, False, True]
    layer, solved, seen = build(name, 3), [], []
    iterate = layer._iterate
    monkeypatch.setattr(layer, "_iterate", lambda *a: solved.append(len(a[2])) or iterate(*a))
    together = layer.solve(problem, callback=seen.append).precoder
    assert solved == [2, 1] and seen == [1, 2, 3]
    for index in range(3):
        alone = problem.replace(**{key: value[index] for key, value in vars(problem).items()})
        assert_near(together[index], layer(alone), 1e-7)
