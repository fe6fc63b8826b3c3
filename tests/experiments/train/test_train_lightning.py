"""Users' own Lightning loggers and callbacks, from the config."""

import csv
import signal
from pathlib import Path

import pytest
from cli_support import call, refusal
from manual_support import blocks
from train_support import TINY, assert_same_run, summary, train

from ucn_torch.cli.train import main
from ucn_torch.experiments.train.module import UnrolledTraining

CALLBACKS = "lightning.pytorch.callbacks"


def test_the_manuals_logger_and_callback_get_the_metrics(tmp_path):
    (text,) = (block for block in blocks("docs/training.md", "yaml") if "loggers:" in block)
    (tmp_path / "mine.yaml").write_text(text)
    folder = tmp_path / "run"
    never = "+callbacks.stop.min_delta=100", "callbacks.stop.patience=1", "training.steps=12"
    train(folder, "--config", tmp_path / "mine.yaml", *never)
    record = summary(folder)
    assert record["steps"] == 6
    with next(folder.rglob("metrics.csv")).open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) for row in rows if row["train/sum_rate"]] == [1, 2, 3, 4, 5, 6]
    logged = {
        int(r["step"]): float(r["validation/unrolled"]) for r in rows if r["validation/unrolled"]
    }
    assert logged == pytest.approx(
        {v["step"]: v["sum_rate"]["unrolled"] for v in record["validation"]}
    )
    assert float(rows[-1]["test/wmmse"]) == pytest.approx(record["test"]["sum_rate"]["wmmse"])
    stored = "--config", folder / "config.yaml", f"output_dir={tmp_path / 'again'}"
    assert "cannot name code" in refusal(main, *stored)


def test_a_callbacks_state_and_the_step_count_survive_a_resume(tmp_path, monkeypatch):
    saving = {"_target_": f"{CALLBACKS}.ModelCheckpoint", "monitor": "step", "mode": "min"}
    saving |= {"save_on_train_epoch_end": "false"}
    options = [f"+callbacks.first.{key}={value}" for key, value in saving.items()]
    every = {
        "_target_": f"{CALLBACKS}.ModelCheckpoint",
        "every_n_train_steps": 5,
        "filename": "five",
    }
    options += [f"+callbacks.every.{key}={value}" for key, value in every.items()]
    step = UnrolledTraining.training_step

    def stopping(self, batches):
        if self.progress.step == 4:
            signal.raise_signal(signal.SIGTERM)
        return step(self, batches)

    with monkeypatch.context() as patch:
        patch.setattr(UnrolledTraining, "training_step", stopping)
        assert call(main, *TINY, *options, f"output_dir={tmp_path / 'run'}").code == 143
    train(tmp_path / "run", *options, "resume=true")
    saved = sorted(path.name for path in Path(tmp_path, "run/checkpoints").iterdir())
    assert saved == ["epoch=0-step=3.ckpt", "five.ckpt"]
    train(tmp_path / "plain")
    assert_same_run(tmp_path / "run", tmp_path / "plain")


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("+loggers.csv.save_dir=x", "+loggers.csv._target_="),
        ("loggers=csv", "+loggers.NAME._target_="),
        ("+callbacks.mine._target_=mine.Missing", "mine.Missing"),
        (f"+loggers.timer._target_={CALLBACKS}.Timer", "no Lightning Logger"),
    ],
)
def test_a_wrong_one_gets_one_line(tmp_path, option, cause):
    assert cause in refusal(main, *TINY, option, f"output_dir={tmp_path / 'out'}")
    assert not (tmp_path / "out").exists()
