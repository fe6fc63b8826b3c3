"""Wrong input to the run command: one line, a non-zero exit, and nothing written."""

import numpy as np
import pytest
import torch
from cli_support import refusal, succeed
from run_support import SMALL, from_file, random_channels

from ucn_torch.cli.run import main


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("powr_dbm=24", "unknown option 'powr_dbm'"),
        ("+typo=1", "unknown option 'typo'"),
        ("method.typo=1", "unknown option 'method.typo'"),
        ("+method.typo=1", "typo"),
        ("+channels.typo=1", "unknown option 'channels.typo'"),
        ("method=simplectic", "method must be one of"),
        ("~seed", "seed cannot be deleted"),
        ("--method wmmse", "key=value"),
        ("power_dbm=16,24", "--multirun"),
        ("power_dbm=élevé", "power_dbm must be a number"),
        ("power_dbm=1e9", "power_dbm must be at most"),
        ("noise_dbm=[-104,-100]", "one per user (5)"),
        ("cluster_size=5", "larger than the network, which has 4 BSs"),
        ("cluster_size=2.5", "cluster_size must be a whole number"),
        ("drops=0", "drops must be at least 1"),
        ("seed=-1", "seed must be at least 0"),
        ("method.iterations=-1", "iterations must be at least"),
        ("device=tpu", "device must be"),
        ("device=cuda:99", "device=cuda:99 is not available"),
        ("dtype=float32", "dtype must be one of"),
        ("warm_start=true", "needs several subcarriers"),
        ("overwrite=true resume=true", "contradict"),
        ("channels.users=100000", "over the memory limit"),
        ("drops=100000000000000", "save_precoder=false"),
    ],
)
def test_wrong_option(tmp_path, options, cause):
    assert cause in refusal(main, *SMALL, "output_dir=out", *options.split())
    assert not list(tmp_path.iterdir())


def test_cuda_is_refused_where_there_is_none(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert "no CUDA device" in refusal(main, "device=cuda")


def test_wrong_files(tmp_path):
    assert "channels.path is needed" in refusal(main, "channels=file")
    source = from_file("h.npy", "drop-bs-user-antenna")
    assert "h.npy" in refusal(main, *source)
    channels = random_channels(2, 2, 3, 2)
    np.save("h.npy", channels)
    assert "holds only 2" in refusal(main, *source, "drops=3")
    assert "h.npy is a file" in refusal(main, *source, "output_dir=h.npy/out")
    channels[1, 0, 2, 1] = np.nan
    np.save("h.npy", channels)
    assert "NaN" in refusal(main, *source, "output_dir=out")
    assert [path.name for path in tmp_path.iterdir()] == ["h.npy"]


def test_a_traceback_can_be_asked_for(monkeypatch):
    monkeypatch.setenv("UCN_TRACEBACK", "1")
    with pytest.raises(ValueError, match="device must be"):
        main(["device=tpu"])


def test_help_lists_the_options():
    assert "cluster_gap_db" in succeed(main, "--help").out
