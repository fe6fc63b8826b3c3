"""Nothing is lost: earlier results stay, and a stopped run goes on to the same end."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_support import call, refusal, succeed
from run_support import (
    SMALL,
    from_file,
    press_ctrl_c,
    random_channels,
    result_of,
    run,
    watch_batches,
)

from ucn_torch.cli.run import main
from ucn_torch.experiments.store import claim_folder

OPTIONS = (*SMALL, "method=symplectic", "method.iterations=4", "drops=5", "batch_size=2")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run(folder, *OPTIONS)
    return folder


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def assert_same_run(folder, other):
    assert {path.name for path in folder.iterdir()} == {path.name for path in other.iterdir()}
    for path in other.glob("*.npy"):
        assert (folder / path.name).read_bytes() == path.read_bytes()
    assert result_of(folder) | {"seconds": 0} == result_of(other) | {"seconds": 0}


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_keeps_the_finished_drops(tmp_path, monkeypatch, request, unbroken, number, code):
    # A test runner in the background starts with SIGINT ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    batches = watch_batches(monkeypatch, stop_at=1, stop=lambda: signal.raise_signal(number))
    stopped = call(main, *OPTIONS, f"output_dir={tmp_path}")
    assert stopped.code == code
    (line,) = stopped.err.splitlines()
    assert "2 of 5 drops kept" in line and "resume=true" in line
    assert not (tmp_path / "result.json").exists()
    kept = np.load(tmp_path / "unfinished/precoder.npy")
    assert (kept == np.load(unbroken / "precoder.npy")[:2]).all()

    run(tmp_path, *OPTIONS, "resume=true")
    assert batches == [(2, 1), (2, 1), (1, 1)]
    assert_same_run(tmp_path, unbroken)


@pytest.mark.slow
def test_a_kill_between_the_arrays_and_the_record(tmp_path, unbroken):
    die_at_second_record = (
        "import os, sys, numpy\n"
        "from ucn_torch.cli.run import main\n"
        "steps = iter([numpy.savez, lambda path, **_: (path.touch(), os._exit(9))])\n"
        "numpy.savez = lambda *arguments, **options: next(steps)(*arguments, **options)\n"
        "main(sys.argv[1:])"
    )
    command = [sys.executable, "-c", die_at_second_record, *OPTIONS, f"output_dir={tmp_path}"]
    assert subprocess.run(command, cwd=Path(__file__).parents[3], check=False).returncode == 9
    resumed = succeed(main, *OPTIONS, "resume=true", f"output_dir={tmp_path}")
    assert "Resuming after 2 of 5 drops" in resumed.out
    assert_same_run(tmp_path, unbroken)


def test_a_stop_while_the_files_move_into_place(tmp_path, monkeypatch, unbroken):
    replace = Path.replace

    def stop_at_the_rates(source, target):
        if target == tmp_path / "user_rates.npy":
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", stop_at_the_rates)
        assert call(main, *OPTIONS, f"output_dir={tmp_path}").code == 130
    assert not (tmp_path / "result.json").exists()
    run(tmp_path, *OPTIONS, "resume=true")
    assert_same_run(tmp_path, unbroken)


def test_earlier_results_stay_until_a_replacement_is_whole(tmp_path, monkeypatch, unbroken):
    first = (*SMALL, "method=mrt", f"output_dir={tmp_path}")
    succeed(main, *first)
    batches = watch_batches(monkeypatch, stop_at=1, stop=press_ctrl_c)
    assert "already finished" in succeed(main, *first, "resume=true", "save_mat=true").out
    assert not batches
    before = contents(tmp_path)
    assert "precoder.mat" in before

    assert "overwrite=true" in refusal(main, *first)
    assert "seed=0, not 1" in refusal(main, *first, "resume=true", "seed=1")
    assert "drops=1 and not 2" in refusal(main, *first, "resume=true", "drops=2")
    assert call(main, *OPTIONS, "overwrite=true", f"output_dir={tmp_path}").code == 130
    assert contents(tmp_path) == before
    run(tmp_path, *OPTIONS, "resume=true")
    assert_same_run(tmp_path, unbroken)


def test_a_bad_drop_can_be_mended_but_a_solved_one_not_changed(tmp_path):
    channels = random_channels(3, 2, 3, 2)
    broken = channels.copy()
    broken[2, 0, 0, 0] = np.inf
    path, folder = tmp_path / "h.npy", tmp_path / "out"
    source = from_file(path, "drop-bs-user-antenna", broken)
    options = (*source, "method=mrt", "batch_size=1", f"output_dir={folder}")
    line = refusal(main, *options)
    assert "infinity" in line and "2 of 3 drops kept" in line
    assert "resume=true" in refusal(main, *options)
    assert "power_dbm=24, not 30" in refusal(main, *options, "resume=true", "power_dbm=30")

    np.save(path, channels[::-1])
    assert "have changed" in refusal(main, *options, "resume=true")
    np.save(path, channels)
    stored = folder / "unfinished/precoder.npy"
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-8])
    assert "cut short" in refusal(main, *options, "resume=true")
    stored.write_bytes(whole)
    assert "after 2 of 3 drops" in succeed(main, *options, "resume=true").out


def test_resume_does_not_replace_files_of_others(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    assert "no run to resume" in refusal(main, *SMALL, "resume=true", f"output_dir={tmp_path}")
    assert contents(tmp_path) == {"config.yaml": b"mine"}


def test_two_runs_cannot_share_a_folder(tmp_path):
    with claim_folder(tmp_path):
        assert "another run" in refusal(main, *SMALL, f"output_dir={tmp_path}")
