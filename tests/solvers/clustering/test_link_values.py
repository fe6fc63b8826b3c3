"""The values of links against the quadratic model, written out and minimised for each subset."""

import pytest
import torch
from solver_support import assert_near, feasible_point, gaussian, random_problem

from ucn_torch.solvers.clustering.budget import Budget
from ucn_torch.solvers.clustering.link_values import JointValues, Model, values_apart
from ucn_torch.solvers.core.scaling import network_of

STATIONS, USERS, ANTENNAS = 5, 4, 2


@pytest.fixture
def posed():
    root = gaussian(STATIONS, USERS, ANTENNAS, ANTENNAS, seed=3)
    problem = random_problem(STATIONS, USERS, ANTENNAS, error_covariance=0.1 * root @ root.mH)
    serving = problem.serving.clone()
    serving[:, 0] = torch.tensor([1, 0, 1, 1, 0])
    network = network_of(problem.replace(serving=None))
    precoder = feasible_point(problem.replace(serving=serving))
    return Model.at(network, network.to_position(precoder[None]), serving[None]), serving


def least_cost(model, user, free, fixed=None):
    """Minimise the user's model over the `free` links. The `fixed` stay, and the rest are zero."""
    links = model.network.links
    channels = model.network.conj_channels[0].transpose(0, 1).flatten(1)
    weights = torch.where(torch.arange(USERS) == user, model.own[0], model.price[0])
    penalty = model.penalty.matrix[0] + model.penalty.diagonal[0, ..., None] * torch.eye(ANTENNAS)
    matrix = channels.mH @ (weights[:, None] * channels) + torch.block_diag(*penalty)
    x, gradient = (links.unpack(z)[0, :, user].flatten() for z in (model.position, model.gradient))
    free = free.repeat_interleave(ANTENNAS)
    move = -x * ~(free if fixed is None else free | fixed.repeat_interleave(ANTENNAS))
    move[free] = -(gradient + move @ matrix)[free] @ matrix[free][:, free].inverse()
    return (
        2 * gradient @ move.conj() + move @ matrix @ move.conj()
    ).real, move @ matrix @ move.conj()


def each_link(function, links):
    values = torch.zeros(STATIONS, USERS, dtype=torch.float64)
    for station, user in links.nonzero().tolist():
        values[station, user] = function(user, torch.arange(STATIONS) == station)
    return values


def test_joint_values_let_the_other_links_adapt(posed):
    model, serving = posed

    def change(user, link):
        before, after = (
            least_cost(model, user, z)[0] for z in (serving[:, user], serving[:, user] ^ link)
        )
        return (after - before).abs()

    values = JointValues(model)
    assert_near(values.gains(serving[None], ~serving[None])[0], each_link(change, ~serving), 1e-9)
    elimination = values.elimination(serving[None])
    assert_near(elimination.losses()[0], each_link(change, serving), 1e-9)
    dropped = serving & (serving.cumsum(0) == 2) & (torch.arange(USERS) < 2)
    elimination = elimination.without(dropped[None])
    serving = serving & ~dropped
    assert_near(elimination.losses()[0] * serving, each_link(change, serving), 1e-9)


def test_values_apart_hold_the_other_links(posed):
    model, serving = posed
    gains, losses = (values[0] for values in values_apart(model))
    nothing = torch.zeros(STATIONS, dtype=torch.bool)
    gain = each_link(lambda user, link: -least_cost(model, user, link, ~link)[0], ~serving)
    loss = each_link(lambda user, link: least_cost(model, user, nothing, ~link)[1].real, serving)
    assert_near(gains * ~serving, gain, 1e-9)
    assert_near(losses, loss, 1e-9)


def test_a_budget_serves_everybody_before_it_follows_the_values():
    values = torch.tensor([[[9.0, 8, 1], [7, 2, 0.5], [6, 5, 0.1]]])
    allowed = torch.ones_like(values, dtype=torch.bool)

    def chosen(*budget):
        return Budget(*budget).select(values, allowed)[0].int().tolist()

    assert chosen(2, False, None) == [[1, 1, 1], [1, 0, 1], [0, 1, 0]]
    assert chosen(1.7, True, None) == [[1, 1, 1], [1, 0, 0], [1, 0, 0]]
    # 7 x 5 x 1 is the largest product with one user for each BS.
    assert chosen(2, False, 1) == [[0, 0, 1], [1, 0, 0], [0, 1, 0]]
