"""Training on cell-free drops, either objective, several antennas and estimated channels."""

from statistics import fmean

import pytest
import torch
from cli_support import refusal, succeed
from train_support import assert_same_run, last_checkpoint, summary

from ucn_torch import UnrolledPrecoder, dbm_to_watts, geometric_mean_rate, sum_rate
from ucn_torch.channels import CellFree
from ucn_torch.cli.train import main
from ucn_torch.experiments.train.drops import SplitDrops
from ucn_torch.experiments.train.gradients import layer_rates
from ucn_torch.experiments.train.problems import ProblemSampler
from ucn_torch.experiments.train.ranges import Ranges

LAYOUT = {"access_points": 8, "antennas": 2, "users": 5, "side": 300}
SHORT = (
    "channels=cell_free",
    *(f"channels.{key}={value}" for key, value in LAYOUT.items()),
    "device=cpu",
    "threads=1",
    "model.mass=curvature",
    "model.layers=1",
    "model.corrections=true",
    "model.rounds=1",
    "data.accumulate=1",
    "data.batch_size=4",
    "data.train_drops=16",
    "data.validation_drops=3",
    "data.test_drops=3",
    "training.steps=8",
    "training.wmmse_iterations=1",
)


def sampler(channels, cluster_size=(3, 4), **settings):
    drops = SplitDrops(CellFree(**LAYOUT, **channels), train=16, validation=3, test=3)
    sizes = cluster_size and list(cluster_size)
    ranges = Ranges(power_dbm=[13, 33], cluster_size=sizes, user_share=[0.3, 1], noise_dbm=-94)
    return ProblemSampler(drops, ranges, seed=0, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channels", "settings"),
    [
        ({}, {}),
        ({"pilots": 2}, {"objective": "proportional_fair"}),
        ({"rx_antennas": 2}, {"estimation_error_db": -10}),
        ({"rx_antennas": 3}, {"streams": 2, "antenna_power_dbm": 15}),
        ({"pilots": 2, "fading_draws": 4}, {"rate": "hardening", "power_limit": "mean"}),
        ({"fading_draws": 7}, {"group_size": 2, "tied_samples": 4, "estimation_error_db": -10}),
    ],
)
def test_training_raises_the_objective_on_the_true_channels(tmp_path, channels, settings):
    options = [f"channels.{key}={value}" for key, value in channels.items()]
    options += [f"{key}={value}" for key, value in settings.items()]
    # The choice of eigenmodes varies much between drops, and 8 steps only fit those that they met.
    options += ["data.cluster_size=[3,4]", *["training.steps=24"] * ("streams" in settings)]
    succeed(main, *SHORT, *options, f"output_dir={tmp_path}")
    measure = geometric_mean_rate if "objective" in settings else sum_rate
    tests = [sampler(channels, **settings).held_out("test", index) for index in range(3)]
    # Without gradients, as in the run's own test: the kernels round differently at these SNRs.
    before, after = (
        fmean(measure(truth, layer.requires_grad_(False)(design)).item() for design, truth in tests)
        for layer in (
            UnrolledPrecoder(layers=1, mass="curvature", rounds=1),
            UnrolledPrecoder.from_pretrained(tmp_path / "best.safetensors"),
        )
    )
    assert after > before
    reported = summary(tmp_path)["test"][measure.__name__]
    assert (reported["initial"], reported["unrolled"]) == pytest.approx((before, after), rel=1e-4)


def test_fewer_antennas_and_shadowing_reach_estimates_and_errors_alike():
    plain, varied = (sampler({"pilots": 2}, cluster_size=None) for _ in range(2))
    levels = {"power_dbm": [13, 33], "user_share": [0.3, 1], "noise_dbm": -94}
    varied.ranges = Ranges(**levels, cluster_size=None, antenna_share=0.5, shadowing_db=6)
    (design, truth), (new_design, new_truth) = (x.held_out("test", 0) for x in (plain, varied))
    kept = truth.channels.shape[-1] // 2
    amplitudes = (new_truth.channels / truth.channels[..., :kept]).real[..., :1]
    assert 4 < (20 * amplitudes.log10()).std() < 8
    close = {"rtol": 1e-4, "atol": 0}
    torch.testing.assert_close(
        new_design.channels, amplitudes * design.channels[..., :kept], **close
    )
    covariance = amplitudes[..., None] ** 2 * design.error_covariance[..., :kept, :kept]
    torch.testing.assert_close(new_design.error_covariance, covariance, **close)


def test_the_weights_hold_the_range_of_their_training(tmp_path):
    options = "data.cluster_size=[3,4]", "model.crowded=true"
    succeed(main, *SHORT, *options, f"output_dir={tmp_path}")
    for name in ("best.safetensors", "best.ckpt"):
        trained = UnrolledPrecoder.from_pretrained(tmp_path / name).training_range
        assert trained["cluster_size"] == [3, 4] and trained["rx_antennas"] == [1, 1]


def test_a_problem_holds_the_same_users_of_every_field():
    problems = sampler({"pilots": 2}, cluster_size=None)
    design, truth = problems.held_out("test", 0)
    drop = problems.drops.drop("test", 0)
    kept = [drop.channels[0, :, 0].tolist().index(h) for h in truth.channels[0, 0, :, 0].tolist()]
    assert 0 < len(kept) < 5 and truth.error_covariance is None
    assert torch.equal(design.channels[0], drop.estimates.channels[:, kept])
    assert torch.equal(design.error_covariance[0], drop.estimates.error_covariance[:, kept])
    assert torch.equal(design.serving[0], drop.serving[:, kept])
    assert truth.noise.tolist() == [pytest.approx([dbm_to_watts(-94)] * len(kept), rel=1e-6, abs=0)]


def test_the_loss_sees_the_rate_on_the_true_channels():
    problems = sampler({"pilots": 2}).training_batch(0, size=2, rank=0, ranks=1)
    layer = UnrolledPrecoder(layers=2, mass="curvature")
    precoder, last = layer(problems.design), layer_rates(layer, problems)[:, -1]
    torch.testing.assert_close(last, sum_rate(problems.truth, precoder))
    assert not torch.allclose(last, sum_rate(problems.design, precoder), rtol=1e-2)


@pytest.mark.parametrize(("pilots", "sizes"), [("null", [5, 20]), (2, None)])
def test_the_ranges_follow_the_cell_free_scenario(tmp_path, pilots, sizes):
    succeed(main, *SHORT, f"channels.pilots={pilots}", "training.steps=1", f"output_dir={tmp_path}")
    data = last_checkpoint(tmp_path)["ucn_torch"]["settings"]["data"]
    assert (data["power_dbm"], data["noise_dbm"], data["cluster_size"]) == ([13, 33], -94, sizes)


def test_a_dataset_holds_users_with_several_antennas(tmp_path, monkeypatch):
    command = (*SHORT, "channels.rx_antennas=2", "training.steps=1")
    dataset = f"data.dataset_dir={tmp_path / 'set'}"
    succeed(main, *command, f"output_dir={tmp_path / 'generated'}")
    succeed(main, *command, dataset, f"output_dir={tmp_path / 'written'}")
    monkeypatch.delattr(CellFree, "drop")
    succeed(main, *command, dataset, f"output_dir={tmp_path / 'read'}")
    assert_same_run(tmp_path / "read", tmp_path / "generated")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["objective=fair"], "objective must be one of"),
        (["model.mass=identity"], "corrections=True needs mass=curvature"),
        (["training.smoothing=0.1"], "set training.smoothing=0"),
        (["streams=2"], "set channels.rx_antennas"),
        (["estimation_error_db=3"], "must be below 0 dB"),
        (["channels.pilots=2", "estimation_error_db=-10"], "not both"),
        (["channels.pilots=2", "data.dataset_dir=set"], "stores the true channels alone"),
    ],
)
def test_a_bad_problem_gets_one_line_and_writes_nothing(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in refusal(main, *SHORT, *options)
    assert not list(tmp_path.iterdir())


def test_resuming_refuses_another_objective(tmp_path):
    command = (*SHORT, "training.steps=1", f"output_dir={tmp_path}")
    succeed(main, *command)
    line = refusal(main, *command, "resume=true", "objective=proportional_fair")
    assert "objective=sum_rate, not proportional_fair" in line


def test_training_on_cell_free_drops_keeps_what_was_learned_for_large_arrays(tmp_path):
    options = ("model.checkpoint=uma-curvature-1", "data.cluster_size=[3,4]")
    succeed(main, *SHORT, *options, f"output_dir={tmp_path}")
    before, after = map(
        UnrolledPrecoder.from_pretrained, ("uma-curvature-1", tmp_path / "best.safetensors")
    )
    assert (before.rounds, after.rounds) == (None, 1)
    for name, weights in after.state_dict().items():
        changed = not torch.equal(weights, before.state_dict()[name])
        assert changed == name.startswith(("cluster", "joint")), name
