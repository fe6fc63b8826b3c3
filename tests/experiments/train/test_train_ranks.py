"""Several ranks, on this machine. Slurm is imitated by the variables that it sets."""

import os
import signal
import socket
import subprocess
import sys
from datetime import timedelta

import pytest
import torch
from cli_support import refusal
from manual_support import ROOT, blocks
from train_support import TINY, last_checkpoint, summary, train

from ucn_torch.cli.train import main
from ucn_torch.experiments.train import ranks
from ucn_torch.experiments.train.trainer import build_trainer

CPU = torch.device("cpu")
ONE_TASK = {"SLURM_NTASKS": 1, "SLURM_JOB_NAME": "job.sh", "SLURM_PROCID": 0}
SCRIPT = ONE_TASK | {"SLURM_NTASKS": 4, "SLURM_JOB_ID": 7, "ENVIRONMENT": "BATCH"}
SHELL = {"SLURM_NTASKS": 4, "SLURM_JOB_ID": 7, "SLURM_JOB_NAME": "interactive"}
SHELL_AS_A_STEP = SHELL | {"SLURM_PROCID": 0, "SLURM_STEP_ID": 4294967290}
TWO_MACHINES = SCRIPT | {"SLURM_NTASKS": 2, "SLURM_JOB_NUM_NODES": 2, "SLURM_NTASKS_PER_NODE": 1}

# Starts one task for each of those two machines.
SRUN = """#!/bin/bash
export SLURM_STEP_ID=0 SLURM_STEP_NUM_NODES=2 SLURM_LOCALID=0
SLURM_PROCID=1 SLURM_NODEID=1 "$@" &
SLURM_PROCID=0 SLURM_NODEID=0 "$@" && wait $!
"""

# Records what each rank saw. Lightning starts further ranks by running it again.
WATCHED = """
import sys, torch
from ucn_torch.cli.train import main
from ucn_torch.experiments.train.module import UnrolledTraining

seen, step = [], UnrolledTraining.training_step

def watched(self, batches):
    seen.extend(batch.truth.channels for batch in batches)
    return step(self, batches)

def save(self):
    torch.save((seen, self.layer.state_dict()), f"rank{self.global_rank}.pt")

UnrolledTraining.training_step, UnrolledTraining.on_train_end = watched, save
sys.exit(main())
"""


def task(number, *, per_node, nodes=1, name="job.sh"):
    """The variables of one task of `srun`."""
    return {
        "SLURM_JOB_ID": 7,
        "SLURM_JOB_NAME": name,
        "SLURM_STEP_ID": 0,
        "SLURM_NTASKS": per_node * nodes,
        "SLURM_NNODES": nodes,
        "SLURM_STEP_TASKS_PER_NODE": f"{per_node}(x{nodes})",
        "SLURM_PROCID": number,
        "SLURM_NODEID": number // per_node,
        "SLURM_LOCALID": number % per_node,
    }


@pytest.fixture
def loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}


@pytest.fixture
def set_variables(monkeypatch, loopback):
    def apply(variables):
        for name, value in (loopback | variables).items():
            monkeypatch.setenv(name, str(value))

    return apply


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.parametrize(
    ("command", "variables"),
    [(["ucn-train", "devices=2"], ONE_TASK), (["bash", "train.sbatch"], TWO_MACHINES)],
    ids=["one task starts both", "the documented batch script"],
)
def test_two_ranks_see_distinct_drops_and_share_their_weights(
    tmp_path, loopback, command, variables
):
    (script,) = (code for code in blocks("docs/training.md", "bash") if code.startswith("#!"))
    programs = {"ucn-train": f"#!{sys.executable}{WATCHED}", "srun": SRUN, "train.sbatch": script}
    for name, text in programs.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o700)
    paths = {"PYTHONPATH": ROOT, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    local = os.environ | loopback | paths | variables
    with subprocess.Popen(
        [*command, *TINY],
        cwd=tmp_path,
        env={name: str(value) for name, value in local.items()},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            assert (process.communicate(timeout=300)[1], process.returncode) == ("", 0)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    (folder,) = tmp_path.glob("outputs/train/*")
    (seen, state), (other_seen, other_state) = (
        torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2)
    )
    coefficients = [set(torch.cat(x, 2).flatten().tolist()) for x in (seen, other_seen)]
    assert len(seen) == len(other_seen) == 7 and not coefficients[0] & coefficients[1]
    torch.testing.assert_close(state, other_state, rtol=0, atol=0)
    assert torch.equal(state["dynamics"], last_checkpoint(folder)["state_dict"]["layer.dynamics"])
    assert state["dynamics"].any()
    # Each rank validates its share, and together they cover what one rank does.
    train(tmp_path / "alone", "training.steps=1")
    assert summary(folder)["validation"][0] == summary(tmp_path / "alone")["validation"][0]


@pytest.mark.parametrize("variables", [{}, ONE_TASK, SCRIPT, SHELL, SHELL_AS_A_STEP])
@pytest.mark.parametrize("devices", [1, 3])
def test_a_command_that_was_started_once_starts_its_own_ranks(set_variables, variables, devices):
    set_variables(variables)
    trainer = build_trainer(CPU, devices=devices, nodes=1)
    assert (trainer.world_size, trainer.global_rank) == (devices, 0)
    assert devices == 1 or not trainer.strategy.cluster_environment.creates_processes_externally


@pytest.mark.parametrize("name", ["job.sh", "interactive", "bash"])
def test_each_task_of_srun_is_its_own_rank(set_variables, name):
    for number in range(6):
        set_variables(task(number, per_node=3, nodes=2, name=name) | {"ENVIRONMENT": "BATCH"})
        trainer = build_trainer(CPU, devices=3, nodes=2)
        assert (trainer.world_size, trainer.global_rank) == (6, number)
        assert trainer.strategy.cluster_environment.creates_processes_externally


def test_one_task_a_machine_may_start_that_machines_ranks(set_variables):
    set_variables(task(1, per_node=1, nodes=2) | {"NODE_RANK": 1})
    trainer = build_trainer(CPU, devices=3, nodes=2)
    assert (trainer.world_size, trainer.global_rank) == (6, 3)


@pytest.mark.parametrize(
    ("variables", "options", "remedy"),
    [
        (task(0, per_node=4), ["devices=2"], "--ntasks-per-node=2`, or set devices=4 nodes=1"),
        (task(1, per_node=2), [], "or set devices=2 nodes=1"),
        (task(0, per_node=1, nodes=2), ["devices=2"], "or set devices=1 nodes=2"),
        (
            task(0, per_node=2, nodes=2) | {"SLURM_STEP_TASKS_PER_NODE": "3,1"},
            ["devices=2", "nodes=2"],
            "unevenly on 2 machines; use `srun --nodes=2 --ntasks=4 --ntasks-per-node=2`",
        ),
        (SCRIPT, ["devices=2", "nodes=2"], "only once; put `srun --nodes=2 --ntasks=4"),
        ({"TORCHELASTIC_RUN_ID": "a", "WORLD_SIZE": 2, "RANK": 0}, [], "the launcher started 2"),
    ],
)
def test_other_ranks_than_were_asked_for_stop_with_the_remedy(
    tmp_path, set_variables, variables, options, remedy
):
    set_variables(variables)
    assert remedy in refusal(main, *TINY, *options, f"output_dir={tmp_path / 'out'}")
    assert not (tmp_path / "out").exists()


def test_a_task_whose_fellows_never_come_stops_with_the_remedy(
    tmp_path, set_variables, monkeypatch
):
    set_variables(task(0, per_node=2))
    monkeypatch.setattr(ranks, "RENDEZVOUS_TIMEOUT", timedelta(seconds=0.1))
    line = refusal(main, *TINY, "devices=2", f"output_dir={tmp_path}")
    assert "the 2 tasks did not meet" in line and "srun --nodes=1 --ntasks=2" in line
