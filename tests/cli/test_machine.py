"""Options of the machine, which every command takes."""

import numpy as np
import pytest
import torch
from cli_support import refusal
from run_support import SMALL, run
from train_support import TINY

from ucn_torch import Precoder
from ucn_torch.cli import main
from ucn_torch.solvers.kernels import path_for

COMMANDS = {
    "run": SMALL,
    "train": TINY,
    "reproduce": ("preset=small", "figure=power", "drops=1"),
    "benchmark": (*SMALL, "methods=[rzf]"),
    "compare_unrolled": (*SMALL, "cases=[[24,3,all]]", "drops=2"),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_deterministic_holds_while_solving_and_no_longer(command, tmp_path, monkeypatch):
    solve = Precoder.solve

    def stop(self, *arguments, **options):
        # Training is stopped inside Lightning's loop, which has switches of its own.
        if command == "train" and not (
            self.training and torch.is_grad_enabled() and list(self.parameters())
        ):
            return solve(self, *arguments, **options)
        raise ValueError(f"deterministic is {torch.are_deterministic_algorithms_enabled()}")

    monkeypatch.setattr(Precoder, "solve", stop)
    options = (*COMMANDS[command], "deterministic=true", f"output_dir={tmp_path}")
    assert "deterministic is True" in refusal(getattr(main, command), *options)
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.mark.parametrize("empty", [torch.empty, np.empty])
def test_running_out_of_memory_gets_one_line_with_the_remedy(empty, tmp_path, monkeypatch):
    monkeypatch.setattr(Precoder, "solve", lambda *arguments, **options: empty(2**58))
    line = refusal(main.run, *SMALL, f"output_dir={tmp_path}")
    assert "out of memory when asking for" in line and "memory_limit_gib" in line


@pytest.mark.parametrize("command", COMMANDS)
def test_native_false_holds_while_solving_and_no_longer(command, tmp_path, monkeypatch):
    def stop(*arguments, **options):
        raise ValueError(f"the path is {path_for('cpu', torch.complex64)}")

    monkeypatch.setattr(Precoder, "solve", stop)
    options = (*COMMANDS[command], "native=false", f"output_dir={tmp_path}")
    assert "the path is plain" in refusal(getattr(main, command), *options)
    assert path_for("cpu", torch.complex64) == "native"


def test_a_run_records_its_path(tmp_path):
    options = {"native=true": "native", "native=false": "plain", "dtype=complex128": "plain"}
    results = [run(tmp_path / str(n), *SMALL, "device=cpu", o) for n, o in enumerate(options)]
    assert [result["kernels"] for result in results] == list(options.values())
    assert results[0]["sum_rate"] == pytest.approx(results[1]["sum_rate"], rel=1e-3)
