"""A user's own YAML file."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from cli_support import refusal, succeed
from run_support import SMALL, random_channels, result_of, run

from ucn_torch.cli import main
from ucn_torch.experiments.store import flatten

MINE = "# Essai d'été\npower_dbm: 40\nmethod: wmmse\nmethod.iterations: 2\n"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def options(command, *arguments):
    return yaml.safe_load(succeed(command, *arguments, "--cfg", "job").out)


def test_it_runs_as_the_command_line_would_and_so_does_the_saved_config(tmp_path):
    Path("mine.yaml").write_text(MINE, encoding="utf-8")
    filed = run(tmp_path / "a", "--config-dir", ".", "--config-name", "mine", *SMALL)
    typed = run(tmp_path / "b", "power_dbm=40", "method=wmmse", "method.iterations=2", *SMALL)
    again = run(tmp_path / "c", "--config", "a/config.yaml")
    assert filed["settings"] == typed["settings"] == again["settings"]
    assert filed["sum_rate"] == typed["sum_rate"] == again["sum_rate"]


@pytest.mark.parametrize(
    ("name", "data", "arguments"),
    [
        ("run.yaml", MINE.encode(), "--config-dir ."),
        ("mine.yml", MINE.encode("utf-16"), "--config-dir . --config-name mine"),
        ("m", MINE.replace("\n", "\r\n").replace(": ", ":\xa0").encode("utf-8-sig"), "--config m"),
        (
            "m",
            b"power_dbm: 40\nmethod: {name: wmmse, iterations: 9}",
            "--config m method.iterations=2",
        ),
        (
            "mine.yaml",
            b"defaults: [run, override method: wmmse, _self_]\n"
            b"power_dbm: 40\nmethod: {iterations: 2}",
            "-cd . -cn mine",
        ),
    ],
    ids=["packaged name", "utf-16", "pasted on windows", "overridden", "hydra's boilerplate"],
)
def test_however_it_is_saved(name, data, arguments):
    Path(name).write_bytes(data)
    found = options(main.run, *arguments.split())
    assert (found["power_dbm"], found["method"]["name"], found["method"]["iterations"]) == (
        40,
        "wmmse",
        2,
    )


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (
            b"defaults: [run, _self_]\npower_dBm: 40",
            "line 2: unknown option 'power_dBm'; did you mean power_dbm?",
        ),
        (b"power_dbm: 24,5", "line 1: power_dbm=24,5 lists several values: write power_dbm=24.5"),
        (MINE.encode("cp1252"), "line 1: this is not UTF-8 text; save the file as UTF-8"),
        (b"seed: 1\nseed: 2", "line 2: seed is given twice"),
        (b"power_dbm=40", "line 1: write each option as 'key: value'"),
        (b"channels:\n\tusers: 3", "line 2: YAML allows no tab"),
        (b"method:\nseed: 1", "line 1: method needs one of adam,"),
        (b"channels:\n  name:", "line 2: channels needs one of cell_free,"),
        (b"method: [mrt, wmmse]", "line 1: method lists [mrt,wmmse]: add --multirun"),
        (b"seed: 1\ndrops: [1, 2]", "line 2: drops lists [1,2]: add --multirun"),
        (b"defaults:\n- channels: [uma, rayleigh]", "line 2: channels lists [uma,rayleigh]"),
        (b"method: []", "line 1: method takes one value"),
        (b"method: [mrt, {name: rzf}]", "line 1: method takes one value"),
        (b"method: mrt\nmethod.name: rzf", "line 2: method is given twice"),
        (b"channels.users: 3\nchannels: {users: 4}", "line 2: channels.users is given twice"),
        (b"defaults: [other]", "line 1: defaults lists 'other'"),
    ],
)
def test_a_fault_is_named_with_its_line(data, cause):
    Path("mine.yaml").write_bytes(data)
    assert f"mine.yaml, {cause}" in refusal(main.run, "--config", "mine.yaml")


@pytest.mark.parametrize("block", ["method: {iteration: 3}", "channels: {user: 3}"])
def test_a_typo_in_a_block_is_refused(block):
    Path("mine.yaml").write_text(block)
    assert block.split("{")[1].split(":")[0] in refusal(main.run, "--config", "mine.yaml")
    assert not Path("outputs").exists()


@pytest.mark.parametrize(
    "command", [main.train, main.reproduce, main.benchmark, main.compare_unrolled]
)
def test_every_command_reads_and_checks_one(command):
    Path("mine.yaml").write_text("deterministic: yes\nchannels:\n  name: uma_small\n  users: 7\n")
    found = options(command, "--config", "mine.yaml")
    assert (found["deterministic"], found["channels"]["users"], found["channels"]["sites"]) == (
        True,
        7,
        3,
    )
    Path("mine.yaml").write_text("thread: 2")
    assert "did you mean threads?" in refusal(command, "--config", "mine.yaml")


def test_a_file_includes_another_and_lists_a_sweep(tmp_path):
    Path("base.yaml").write_text("method: mrt\npower_dbm: 0\ngather: false")
    Path("mine.yaml").write_text("defaults: [base]\npower_dbm: 20,30\noutput_dir: my sweep")
    succeed(main.run, "--multirun", "--config", "mine.yaml", *SMALL)
    results = [result_of(tmp_path / "my sweep" / job) for job in "01"]
    assert [(result["method"], result["settings"]["power_dbm"]) for result in results] == [
        ("mrt", 20),
        ("mrt", 30),
    ]


@pytest.mark.parametrize(
    ("text", "key", "values"),
    [
        ("method: [mrt, 'rzf']", "method.name", ["mrt", "rzf"]),
        ("method:\n  name:\n  - gd\n  - mrt\n  iterations: 1", "method.iterations", [1, None]),
        ("defaults:\n- method: [mrt, rzf]", "method.name", ["mrt", "rzf"]),
        ("method: mrt\nseed: [3, 4]\npower_dbm: [1, 2, 3, 4]", "seed", [3, 4]),
        ("method: [mrt]\nestimation_error_db: [null, -10]", "estimation_error_db", [None, -10]),
    ],
)
def test_a_list_is_a_sweep(tmp_path, text, key, values):
    Path("mine.yaml").write_text(text)
    succeed(main.run, "-m", "--config", "mine.yaml", *SMALL, "output_dir=out", "gather=false")
    assert swept(tmp_path / "out", key) == values


def test_a_list_of_files_or_of_typed_choices_is_a_sweep(tmp_path):
    for name in ("a, b.npy", "2.npy"):
        np.save(name, random_channels(2, 2))
    block = "channels: {name: file, axes: user-antenna, path: ['a, b.npy', 2.npy]}"
    Path("mine.yaml").write_text(f"{block}\ngather: false\noutput_dir: out")
    succeed(main.run, "-m", "--config", "mine.yaml", "method=[mrt,rzf]")
    jobs = zip(*(swept(tmp_path / "out", k) for k in ("channels.path", "method.name")), strict=True)
    assert set(jobs) == {(path, name) for path in ("a, b.npy", "2.npy") for name in ("mrt", "rzf")}
    assert "add --multirun" in refusal(main.run, "method=[mrt,rzf]")


def swept(folder, key):
    return [flatten(result_of(job)["settings"]).get(key) for job in sorted(folder.glob("[0-9]"))]
