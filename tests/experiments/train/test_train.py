import json
from statistics import fmean

import numpy as np
import pytest
import torch
from cli_support import refusal, succeed
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from train_support import SHORT, TINY, assert_same_run, last_checkpoint, summary, train

from ucn_torch import UnrolledPrecoder, sum_rate
from ucn_torch.channels import Rayleigh
from ucn_torch.cli.run import main as run
from ucn_torch.cli.train import main
from ucn_torch.experiments.train.drops import SplitDrops
from ucn_torch.experiments.train.problems import ProblemSampler
from ucn_torch.experiments.train.ranges import Ranges
from ucn_torch.experiments.train.recipe import Recipe


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    train(folder)
    return folder


def weights(source):
    return UnrolledPrecoder.from_pretrained(source).state_dict()


@pytest.mark.slow
@pytest.mark.parametrize("mass", ["identity", "curvature"])
def test_training_raises_the_rate_on_the_test_drops(tmp_path, mass, monkeypatch):
    # With user selection the start all but solves this network, and leaves nothing to learn.
    monkeypatch.setattr("ucn_torch.solvers.core.selection._CROWDED", torch.inf)
    ranges = {"power_dbm": 36, "cluster_size": 1, "user_share": 1}
    options = [f"data.{key}={value}" for key, value in ranges.items()]
    options += ["data.batch_size=8", "data.train_drops=32", "data.test_drops=6"]
    train(tmp_path, f"model.mass={mass}", "training.steps=12", "training.smoothing=auto", *options)
    generator = Rayleigh(base_stations=2, users=4, antennas=3)
    drops = SplitDrops(generator, train=1, validation=1, test=6)
    made = ProblemSampler(drops, Ranges(**ranges, noise_dbm=-104), seed=0)
    problems = [made.held_out("test", index).truth for index in range(6)]
    before, after = (
        fmean(sum_rate(problem, layer(problem)).item() for problem in problems)
        for layer in (
            UnrolledPrecoder(layers=2, mass=mass),
            UnrolledPrecoder.from_pretrained(tmp_path / "best.safetensors"),
        )
    )
    assert after > 1.005 * before
    reported = summary(tmp_path)["test"]["sum_rate"]
    assert (reported["initial"], reported["unrolled"]) == pytest.approx((before, after), rel=1e-4)


def test_the_best_checkpoint_is_not_the_last_when_training_goes_wrong(tmp_path, monkeypatch):
    loss = Recipe.loss
    monkeypatch.setattr(Recipe, "loss", lambda *arguments: -loss(*arguments))
    outcome = train(tmp_path, "training.learning_rate=0.5")
    assert "no validation beat the initial weights" in outcome.err
    assert summary(tmp_path)["best_step"] == 0
    for name in ("best.ckpt", "best.safetensors"):
        assert not any(value.any() for value in weights(tmp_path / name).values())
    assert all(value.any() for value in weights(tmp_path / "last.ckpt").values())


def test_tensorboard_shows_the_rates_and_the_schedules(trained):
    events = EventAccumulator(str(trained / "tensorboard")).Reload()
    validations = summary(trained)["validation"]
    for method in ("unrolled", "fixed", "wmmse"):
        points = events.Scalars(f"validation/{method}")
        assert [point.step for point in points] == [0, 3, 6, 7]
        expected = [validation["sum_rate"][method] for validation in validations]
        assert [point.value for point in points] == pytest.approx(expected)
    for tag in ("step_size/layer_01", "damping/layer_02"):
        assert len({point.value for point in events.Scalars(tag)}) == 4


def test_the_run_command_takes_the_trained_weights(trained, tmp_path):
    network = ("channels=rayleigh", "channels.users=4", "channels.antennas=3")
    checkpoint = f"method.checkpoint={trained / 'best.ckpt'}"
    succeed(run, "method=unrolled", checkpoint, *network, f"output_dir={tmp_path}")
    assert json.loads((tmp_path / "result.json").read_text())["iterations"] == 2


def test_training_goes_on_from_given_weights(trained, tmp_path):
    train(tmp_path, f"model.checkpoint={trained / 'best.safetensors'}", "training.steps=1")
    before, after = (summary(folder)["test"]["sum_rate"] for folder in (trained, tmp_path))
    assert after["initial"] == before["unrolled"] != before["initial"]
    assert str(trained).encode() not in (tmp_path / "best.safetensors").read_bytes()


def test_a_dataset_is_written_once_and_gives_the_same_run(trained, tmp_path, monkeypatch):
    dataset = f"data.dataset_dir={tmp_path / 'set'}"
    train(tmp_path / "first", dataset)
    assert len(list(tmp_path.glob("set/*/*.npy"))) == 8
    monkeypatch.delattr(Rayleigh, "drop")
    train(tmp_path / "second", dataset)
    assert_same_run(tmp_path / "second", trained)


def test_training_on_files_and_noticing_that_they_changed(tmp_path):
    generator = Rayleigh(base_stations=2, users=4, antennas=3, subcarriers=2)
    channels = np.stack([generator.drop(seed).channels.numpy() for seed in range(5)])
    np.save(tmp_path / "drops.npy", channels)
    files = ("channels=file", f"channels.path={tmp_path / 'drops.npy'}", *SHORT)
    files += ("channels.axes=drop-subcarrier-bs-user-antenna", f"output_dir={tmp_path / 'out'}")
    assert "3 for training, 1 for validation, 1 for the test" in succeed(main, *files).out
    assert "must not overlap" in refusal(main, *files, "overwrite=true", "data.train_drops=4")
    np.save(tmp_path / "drops.npy", 2 * channels)
    assert "channels.checksum" in refusal(main, *files, "resume=true")


def poison(monkeypatch, calls):
    """Make the loss, and so the gradient, NaN in these calls."""
    loss, count = Recipe.loss, iter(range(1000))
    monkeypatch.setattr(
        Recipe, "loss", lambda *args: loss(*args) * (torch.nan if next(count) in calls else 1)
    )


@pytest.mark.parametrize(("smoothing", "calls"), [(0, {1, 4, 5}), (0.1, {2, 9, 10})])
def test_a_non_finite_gradient_is_skipped_and_counted(tmp_path, monkeypatch, smoothing, calls):
    poison(monkeypatch, calls)  # half of the first step, and all of the third
    outcome = train(tmp_path, "data.accumulate=2", f"training.smoothing={smoothing}")
    assert "3 non-finite gradient(s) were skipped" in outcome.err
    assert summary(tmp_path)["skipped_gradients"] == 3
    checkpoint = last_checkpoint(tmp_path)
    assert all(value.isfinite().all() for value in checkpoint["state_dict"].values())
    for moments in checkpoint["optimizer_states"][0]["state"].values():
        assert moments["step"] == 6 and moments["exp_avg_sq"].isfinite().all()


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("training.steps=0", "training.steps must be at least 1"),
        ("+training.stpes=3", "unknown option 'training.stpes'"),
        ("training.smoothing=some", "training.smoothing must be"),
        ("model.mass=heavy", "mass must be one of"),
        ("model.checkpoint=uma-curvature-5", "model.layers=2, but uma-curvature-5 has layers=5"),
        ("data.power_dbm=[30,20]", "data.power_dbm must run from low to high"),
        ("data.batch_size=1000000000", "over the memory limit"),
        ("devices=3", "3 ranks need at least 3 validation drops"),
    ],
)
def test_a_bad_option_gets_one_line_and_writes_nothing(tmp_path, option, cause):
    assert cause in refusal(main, *TINY, option, f"output_dir={tmp_path / 'out'}")
    assert not (tmp_path / "out").exists()


def test_results_are_replaced_only_when_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    train(tmp_path, "training.steps=2")
    assert "already holds" in refusal(main, *TINY, f"output_dir={tmp_path}")
    train(tmp_path, "training.steps=1", "overwrite=true")
    assert summary(tmp_path)["steps"] == 1
    assert len(list(tmp_path.glob("tensorboard/*"))) == 1
    assert (tmp_path / "notes.txt").read_text() == "mine"
