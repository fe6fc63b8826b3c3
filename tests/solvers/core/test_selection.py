"""Crowded networks: the start's choice of users and eigenmodes, and the lowered noise."""

import math

import pytest
import torch

from ucn_torch import (
    Problem,
    SymplecticPrecoder,
    WMMSEPrecoder,
    dbm_to_watts,
    select_clusters,
    sum_rate,
    user_rates,
)
from ucn_torch.channels import CellFree
from ucn_torch.solvers.core import selection
from ucn_torch.solvers.core.scaling import network_of

pytestmark = pytest.mark.filterwarnings("error")


def curvature(**options):
    return SymplecticPrecoder(mass="curvature", **options)


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def one_room(users, size, drops=4, power=100.0):
    channels = gaussian(drops, 20, users, 1)
    return Problem(channels, power=power, noise=1.0, serving=select_clusters(channels, size))


def pairs(count, antennas, drops):
    channels, serving = gaussian(drops, count, count, antennas, antennas), torch.eye(count) > 0
    return Problem(channels, power=10**2.5, noise=1.0, serving=serving, rx_antennas=antennas)


def mean_rate(problem, layer, **options):
    return sum_rate(problem, layer(problem, **options)).mean().item()


@pytest.mark.parametrize("shared", [False, True])
def test_the_uplinks_updates_equal_inverting_each_matrix(shared):
    channels = 3 * gaussian(2, 4, 7, 2).to(torch.complex128)
    clusters = torch.ones(2, 1, 4, dtype=torch.bool) if shared else select_clusters(channels, 2).mT
    uplink, order = selection._Uplink(channels, clusters, 3), torch.tensor([[5, 0, 3], [1, 6, 2]])
    for mode in order.split(1, 1):
        uplink.add(mode)
    old, new = uplink.sinr_with_each(torch.ones(2, 1))

    def sinr(instance, user, others):
        rows = channels[instance, clusters.expand(2, 7, 4)[instance, user]].transpose(0, 1)
        rows = rows.flatten(1)
        matrix = torch.eye(rows.shape[1]) + rows[others].mH @ rows[others]
        return (rows[user] @ torch.linalg.solve(matrix, rows[user].conj())).real.item()

    for instance, added in enumerate(order.tolist()):
        assert new[instance, 4].item() == pytest.approx(sinr(instance, 4, added))
        for place, user in enumerate(added):
            others = [*(set(added) - {user}), 4]
            assert old[instance, place, 4].item() == pytest.approx(sinr(instance, user, others))


@pytest.mark.parametrize(("users", "size"), [(16, 6), (28, 20)])
def test_five_iterations_beat_twenty_from_a_start_that_serves_everyone(users, size):
    problem = one_room(users, size)
    assert mean_rate(problem, curvature(iterations=5)) > mean_rate(problem, curvature(start="rzf"))


def test_wmmse_gains_from_the_selection_too(monkeypatch):
    problem = one_room(16, 6, drops=8, power=1e3)
    selected = mean_rate(problem, WMMSEPrecoder())
    monkeypatch.setattr(selection, "_CROWDED", math.inf)
    assert selected > 1.03 * mean_rate(problem, WMMSEPrecoder())


def test_the_usual_cell_free_network_is_left_alone():
    channels = CellFree().drop(0).channels
    levels = {"power": dbm_to_watts(33), "noise": dbm_to_watts(-94)}
    network = network_of(Problem(channels, serving=select_clusters(channels, 10), **levels))
    assert selection.selected_streams(network) is network


@pytest.mark.parametrize("layer", [curvature(iterations=6), WMMSEPrecoder(iterations=6)])
@pytest.mark.parametrize("receive", [1, 2])
def test_an_instance_does_not_depend_on_a_crowded_neighbour(layer, receive, monkeypatch):
    monkeypatch.setattr(selection, "_ENTRIES", 2 * (6 * receive) ** 3)
    channels = gaussian(3, 6, 6, receive, 2).to(torch.complex128)
    channels[1] *= 0.01

    def solve(channels):
        problem = Problem(
            channels, power=100.0, noise=1.0, serving=torch.eye(6) > 0, rx_antennas=receive
        )
        return selection.crowding(network_of(problem)), layer.solve(problem).trajectory

    crowding, together = solve(channels)
    assert (crowding > 1).tolist() == [True, False, True]
    torch.testing.assert_close(together, torch.stack([solve(each)[1] for each in channels]))


@pytest.mark.parametrize("layer", [curvature(), WMMSEPrecoder()])
@pytest.mark.parametrize("second", [0.8, 0.5])
def test_users_with_the_same_eigenmodes_get_one_each(layer, second):
    channels = torch.diag_embed(torch.tensor([[[1, second], [1, 0.8]]])).to(torch.complex64)
    problem = Problem(channels, power=100.0, noise=1.0, rx_antennas=2, streams=1)
    assert mean_rate(problem, layer) >= math.log2(1 + 50) + math.log2(1 + 50 * 0.8**2) - 1e-3


@pytest.mark.parametrize("streams", [1, 2])
def test_fairness_gives_twins_one_eigenmode_each(streams):
    channels = torch.diag(torch.tensor([1, 0.8])).expand(1, 2, 2, 2).to(torch.complex64)
    problem = Problem(channels, power=100.0, noise=1.0, rx_antennas=2, streams=streams).replace(
        objective="proportional_fair"
    )
    assert user_rates(problem, curvature()(problem)).prod().sqrt() > 5.34


@pytest.mark.parametrize("antennas", [4, 16])
def test_nearly_equal_users_share_the_eigenmodes(antennas):
    channel = gaussian(6, 1, 1, 2, antennas)
    channels = channel + 1e-3 * gaussian(6, 1, 2, 2, antennas, seed=1)
    problem = Problem(channels, power=100.0, noise=1.0, rx_antennas=2, streams=1)
    one_each = (1 + 50 * torch.linalg.svdvals(channel).square()).log2().sum((1, 2, 3))
    assert (sum_rate(problem, curvature()(problem)) > 0.999 * one_each).all()


def test_pairs_align_their_interference_in_the_default_count():
    problem = pairs(3, 2, drops=48)
    history = curvature(iterations=120).solve(problem).history.mean(0)
    assert history[20] > 0.97 * history[-1]


@pytest.mark.parametrize("layer", [curvature(), WMMSEPrecoder()])
def test_the_lowered_noise_gains(layer, monkeypatch):
    problem = pairs(3, 2, drops=48)
    annealed = mean_rate(problem, layer)
    monkeypatch.setattr(selection, "_NEEDS_ALIGNMENT", math.inf)
    assert annealed > 1.015 * mean_rate(problem, layer)


def test_a_given_start_meets_the_true_noise():
    problem = pairs(3, 2, drops=4)
    trajectory = curvature(iterations=5).solve(problem, start=curvature()(problem)).trajectory
    assert (trajectory > 0.98 * trajectory[:, :1]).all()
