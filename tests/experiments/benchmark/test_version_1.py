"""What earlier releases stored of benchmarks and comparisons."""

import json
import shutil
from pathlib import Path

import pytest
from cli_support import refusal, succeed

from ucn_torch.cli.main import benchmark, compare_unrolled
from ucn_torch.experiments.benchmark.record import read_record

STORED = Path(__file__).with_name("version_1")


def load(path):
    return json.loads(path.read_text())


def keys(value, path=""):
    """Return the dotted keys of a record, with the entries of each list pooled."""
    if isinstance(value, list):
        return set().union(*(keys(item, path) for item in value))
    if isinstance(value, dict):
        return set().union(*(keys(item, f"{path}.{key}") for key, item in value.items()))
    return {path}


@pytest.mark.parametrize(
    ("name", "rows", "shown"),
    [
        ("benchmark", "methods", "| `wmmse` | 3 | 12.511 |"),
        ("targets", "targets", "| 2.73 |"),
        ("targets_with_tables", "targets", " ms against "),
    ],
)
def test_a_record_opens_whole(name, rows, shown, tmp_path):
    stored, opened = load(STORED / name / "benchmark.json"), read_record(STORED / name)
    for old, new in zip(stored.pop(rows), opened[rows], strict=True):
        assert old.items() <= new.items()
    assert stored.items() <= opened.items()
    succeed(benchmark, f"show={STORED / name}", f"output_dir={tmp_path}")
    assert shown in (tmp_path / "benchmark.md").read_text()
    assert (tmp_path / "benchmark.png").exists() == (rows == "methods")


@pytest.mark.parametrize("name", ["benchmark", "targets"])
def test_a_stored_config_runs_again_and_gives_every_key_of_its_record(name, tmp_path, monkeypatch):
    monkeypatch.setattr("ucn_torch.experiments.benchmark.task.plot_record", lambda *arguments: None)
    succeed(benchmark, "--config", STORED / name / "config.yaml", f"output_dir={tmp_path}")
    old, new = (keys(load(folder / "benchmark.json")) for folder in (STORED / name, tmp_path))
    assert old - new <= {".targets.target", ".targets.at_least", ".targets.met"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 3}, "upgrade"),
        ({"format": ""}, "not written"),
        ({"drops": [{}]}, "damaged"),
    ],
)
def test_a_newer_foreign_or_damaged_record_is_refused(change, cause, tmp_path):
    path = tmp_path / "benchmark.json"
    path.write_text(json.dumps(load(STORED / "benchmark" / "benchmark.json") | change))
    assert cause in refusal(benchmark, f"show={path}", f"output_dir={tmp_path / 'out'}")


@pytest.mark.filterwarnings("default")
def test_a_comparison_resumes_with_the_rates_that_it_kept(tmp_path):
    folder = shutil.copytree(STORED / "comparison", tmp_path / "comparison")
    command = "--config", folder / "config.yaml", f"output_dir={folder}", "resume=true"
    assert "another version of the solver" in succeed(compare_unrolled, *command).err
    (old,), (new,) = (load(p / "comparison.json")["rows"] for p in (STORED / "comparison", folder))
    assert keys(old) == keys(new) and new["rates"]["fixed"] == old["rates"]["fixed"]
    kept = load(STORED / "comparison" / "histories.json")["histories"]
    assert kept.items() <= load(folder / "histories.json")["histories"].items()
