import shutil
import signal
from itertools import count
from pathlib import Path

import pytest
from cli_support import call, refusal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from train_support import TINY, assert_same_run, train

from ucn_torch import UnrolledPrecoder
from ucn_torch.cli.train import main
from ucn_torch.experiments.train.module import UnrolledTraining


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    train(folder)
    return folder


def act_at(monkeypatch, hook, step, action):
    original = getattr(UnrolledTraining, hook)

    def patched(self, batch):
        if self.progress.step == step:
            action()
        return original(self, batch)

    monkeypatch.setattr(UnrolledTraining, hook, patched)


@pytest.mark.parametrize(
    ("number", "hook", "step"),
    [
        (signal.SIGINT, "training_step", 4),
        (signal.SIGTERM, "training_step", 3),
        (signal.SIGTERM, "validation_step", 0),
        (signal.SIGINT, "validation_step", 6),
        (signal.SIGTERM, "test_step", 7),
    ],
)
def test_a_signal_exits_non_zero_and_loses_nothing(
    unbroken, tmp_path, monkeypatch, number, hook, step
):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            act_at(patch, hook, step, lambda: signal.raise_signal(number))
            outcome = call(main, *TINY, f"output_dir={tmp_path}")
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert outcome.code == 128 + number
    assert len(outcome.err.splitlines()) == 1 and ("resume=true" in outcome.err) == (step > 0)
    assert not (tmp_path / "training.json").exists()
    train(tmp_path, "resume=true")
    assert_same_run(tmp_path, unbroken)
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert [point.step for point in events.Scalars("train/sum_rate")] == [1, 2, 3, 4, 5, 6, 7]
    seconds = [path.name.split(".")[3] for path in tmp_path.glob("tensorboard/events.*")]
    assert len(set(seconds)) == len(seconds)


def test_a_smoothed_run_that_is_stopped_between_its_two_solves_loses_nothing(tmp_path, monkeypatch):
    train(tmp_path / "unbroken", "training.smoothing=0.1")
    solve, calls = UnrolledPrecoder.solve, count()

    def stopping(layer, problem, **options):
        if next(calls) == 5:  # two validate, two make the first step
            signal.raise_signal(signal.SIGTERM)
        return solve(layer, problem, **options)

    with monkeypatch.context() as patch:
        patch.setattr(UnrolledPrecoder, "solve", stopping)
        assert call(main, *TINY, "training.smoothing=0.1", f"output_dir={tmp_path}").code == 143
    assert "after step 1 of 7" in train(tmp_path, "training.smoothing=0.1", "resume=true").out
    assert_same_run(tmp_path, tmp_path / "unbroken")


@pytest.mark.slow
def test_a_kill_between_any_two_writes_loses_nothing(unbroken, tmp_path, monkeypatch):
    """A kill runs no clean-up, so it leaves the folder as a copy made at that moment finds it."""
    replace, copies = Path.replace, []

    def copy_then_replace(source, target):
        copies.append(shutil.copytree(tmp_path / "run", tmp_path / str(len(copies))))
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_then_replace)
        train(tmp_path / "run")
    assert len(copies) > 10
    for folder in copies[2:9]:  # up to the first trained best
        train(folder, "resume=true")
        assert_same_run(folder, unbroken)


def test_resuming_refuses_other_options_and_a_damaged_checkpoint(unbroken, tmp_path):
    folder = shutil.copytree(unbroken, tmp_path / "run")
    command = (*TINY, "resume=true", f"output_dir={folder}")
    assert "training.steps=7, not 9" in refusal(main, *command, "training.steps=9")
    (folder / "last.ckpt").write_bytes((folder / "last.ckpt").read_bytes()[:900])
    assert "truncated" in refusal(main, *command)
    (folder / "last.ckpt").unlink()
    assert "last.ckpt is missing" in refusal(main, *command)
    assert (folder / "best.ckpt").read_bytes() == (unbroken / "best.ckpt").read_bytes()
