"""A problem over samples: its shapes and errors, its rates, and its limits."""

import json
import pickle
import shlex

import pytest
import torch
from cli_support import succeed
from manual_support import blocks
from samples_support import SAMPLING, sampled, snapshots, true_rates
from solver_support import gaussian

from ucn_torch import (
    Problem,
    check_precoder,
    geometric_mean_rate,
    hardening_bound,
    receive_combiners,
    select_clusters,
    sinr,
    user_rates,
)
from ucn_torch.cli.run import main
from ucn_torch.problem import flatten_problem, unflatten_problem

CHANNELS = gaussian(5, 2, 3, 4)


def make(channels=CHANNELS, **fields):
    return Problem(channels, **{"power": 1.0, "noise": 1.0, "samples": 5} | fields)


@pytest.mark.parametrize(("size", "groups"), [(1, 5), (2, 3), (5, 1), (8, 1)])
def test_there_is_a_precoder_for_each_group(size, groups):
    problem = make(gaussian(7, 5, 2, 3, 2, 4), group_size=size, rx_antennas=2, streams=1)
    assert problem.batch_shape == (7,) and problem.power.shape == (7, 2)
    assert problem.precoder_shape == (7, groups, 2, 3, 1, 4)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"samples": 4}, r"samples=4, channels must have an axis of length 4 .* \[5, 2, 3, 4\]"),
        ({"channels": CHANNELS[0]}, "samples=5, channels must have an axis of length 5"),
        ({"samples": 0}, "samples must be at least 1"),
        ({"group_size": 0}, "group_size must be at least 1"),
        ({"group_size": 2.5}, "group_size must be a whole number"),
        ({"power_limit": "sum"}, "power_limit must be one of each, mean"),
        ({"rate": "ergodic"}, "rate must be one of mean, hardening"),
        ({"samples": None, "group_size": 5}, "group_size=5 needs samples"),
        ({"samples": None, "power_limit": "mean"}, "power_limit='mean' needs samples"),
        ({"samples": None, "rate": "hardening"}, "rate='hardening' needs samples"),
        (
            {"error_variance": torch.ones(3, 2, 3)},
            "error_variance must have an axis of length 5 or",
        ),
        ({"error_covariance": torch.eye(4).expand(3, 2, 3, 4, 4)}, "error_covariance must have an"),
        ({"power": torch.ones(5, 2)}, "power has an axis of 5 samples"),
        ({"noise": torch.ones(5, 3)}, "noise has an axis of 5 samples"),
        ({"weights": torch.ones(5, 3)}, "weights has an axis of 5 samples"),
        ({"antenna_power": torch.ones(5, 2, 4)}, "antenna_power has an axis of 5 samples"),
        ({"serving": select_clusters(CHANNELS, 1)}, "serving has an axis .* select_clusters_by"),
    ],
)
def test_wrong_input_is_named(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(**fields)


def test_a_batch_may_be_as_long_as_the_samples():
    problem = make(CHANNELS.expand(5, -1, -1, -1, -1), power=torch.ones(5, 2))
    assert problem.batch_shape == (5,)


def test_a_batch_becomes_samples_unless_its_fields_differ_along_it():
    batch = make(CHANNELS.expand(2, -1, -1, -1, -1), samples=None, power=torch.ones(2, 1, 2))
    assert batch.replace(samples=5, group_size=5).precoder_shape == (2, 1, 2, 3, 4)
    with pytest.raises(ValueError, match="noise has an axis of 5 samples"):
        batch.replace(noise=torch.ones(5, 3)).replace(samples=5)


def test_a_precoder_for_other_groups_is_refused():
    with pytest.raises(ValueError, match=r"\[3, 2, 3, 4\].*group_size=2"):
        user_rates(make(group_size=2), CHANNELS)


def test_copies_keep_the_fields():
    problem = make(error_variance=0.1, **SAMPLING["all"])
    tensors, layout = flatten_problem(problem)
    stored = unflatten_problem(tensors, json.loads(json.dumps(layout)))
    pickled = pickle.loads(pickle.dumps(problem))
    for copy in (problem.replace(), problem.to(problem.channels.dtype), stored, pickled):
        assert repr(copy) == repr(problem)
    assert "samples=5, group_size=2, power_limit='mean', rate='hardening'" in repr(problem)


@pytest.mark.parametrize("sampling", ["apart", "groups", "hardening", "all"])
@pytest.mark.parametrize("features", [(), ("streams",), ("errors",), ("streams", "errors")])
def test_rates_are_the_textbook_s(sampling, features):
    errors = "variance" if sampling in ("apart", "all") else "covariance"
    problem = sampled(*features, sampling=sampling, shape=(2, 3, 4, 3), errors=errors)
    precoder = gaussian(*problem.precoder_shape, seed=3) + 1
    expected = true_rates(problem, precoder)
    torch.testing.assert_close(user_rates(problem, precoder), expected)
    if "errors" not in features:
        bound = true_rates(problem.replace(rate="hardening"), precoder)
        torch.testing.assert_close(hardening_bound(problem, precoder), bound)


@pytest.mark.parametrize("features", [(), ("streams",)])
@pytest.mark.parametrize("measure", [sinr, receive_combiners])
def test_receivers_follow_each_sample_unless_hardened(measure, features):
    problem = sampled(*features, sampling="groups")
    precoder = gaussian(*problem.precoder_shape, seed=3)
    each = torch.stack([measure(*pair) for pair in snapshots(problem, precoder)])
    torch.testing.assert_close(measure(problem, precoder), each)
    still = problem.replace(channels=problem.channels[:1].expand_as(problem.channels))
    same = precoder[:1].expand_as(precoder)
    torch.testing.assert_close(measure(still.replace(rate="hardening"), same), each[0])


def test_fairness_is_over_the_users_mean_rates():
    channels = torch.tensor([[[[1.0], [0.0]]], [[[0.0], [1.0]]]])
    problem = make(channels, samples=2, power=3.0, objective="proportional_fair")
    assert geometric_mean_rate(problem, channels * 3**0.5).item() == pytest.approx(1.0)


@pytest.mark.parametrize("limit", ["power", "antenna_power"])
def test_a_mean_limit_counts_each_sample_of_a_group(limit):
    def sending(*powers):
        return torch.tensor(powers).sqrt().view(3, 1, 1, 1)

    problem = make(gaussian(5, 1, 1, 1), group_size=2, **{"power": 9.0} | {limit: 1.0})
    shared = problem.replace(power_limit="mean")
    check_precoder(shared, sending(0.0, 0.5, 4.0))
    with pytest.raises(ValueError, match=f"limit {limit}: .* 4 W on some sample"):
        check_precoder(problem, sending(0.0, 0.5, 4.0))
    with pytest.raises(ValueError, match=f"limit {limit}: .* 1.1 W in the mean"):
        check_precoder(shared, sending(0.0, 2.75, 0.0))


def test_the_manual_s_examples_show_what_it_says():
    names = {}
    exec("\n".join(blocks("docs/samples.md", "python")), names)
    assert names["precoder"].shape == (2, 3, 20, 16) and names["fair_rates"].min() > 0.1
    assert 0.98 * names["whole"] < names["quick"]
    each_draw = names["design"].replace(rate="mean", power_limit="each")
    assert names["bound"] > 1.2 * names["sum_rate"](names["truth"], names["layer"](each_draw))


@pytest.mark.slow
@pytest.mark.parametrize("command", "".join(blocks("docs/samples.md", "bash")).splitlines())
def test_the_manual_s_commands_run_on_a_smaller_network(command, tmp_path):
    sizes = ["access_points=9"] if "cell_free" in command else ["sites=1", "rows=1", "columns=4"]
    options = [f"channels.{size}" for size in (*sizes, "users=4")]
    succeed(main, *shlex.split(command)[1:], *options, "save_plots=false", f"output_dir={tmp_path}")
    assert json.loads((tmp_path / "result.json").read_text())["tied_samples"] > 1
