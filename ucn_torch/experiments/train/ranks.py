"""Who starts the ranks: this process, Slurm's `srun` or another launcher."""

import os
import re
from datetime import timedelta

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from torch.distributed import DistError, TCPStore

# Tasks that load PyTorch from a busy shared disk can start minutes apart.
RENDEZVOUS_TIMEOUT = timedelta(minutes=5)

# Slurm numbers its own steps, such as the shell of `salloc`, from here.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0
_IGNORE_SLURM = "if srun did not start this command, unset SLURM_PROCID"


def choose_environment(*, devices: int, nodes: int) -> ClusterEnvironment | None:
    """Return what gives `devices` ranks on each of `nodes` machines, or raise with the remedy.

    `None` leaves the choice to Lightning. Under Slurm its choice goes by the job's name, and it
    takes the number of ranks from the allocation, whatever was asked for and was started.
    """
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    tasks = _srun_tasks()
    # With NODE_RANK, the user starts one command on each machine, be it through srun.
    by_hand = "NODE_RANK" in os.environ and tasks in (1, nodes)
    if tasks > 1 and not by_hand:
        _check_step(tasks, devices=devices, nodes=nodes)
        return SlurmStep(devices * nodes)
    in_slurm = "SLURM_JOB_ID" in os.environ or "SLURM_NTASKS" in os.environ
    if in_slurm and nodes > 1 and not by_hand:
        raise ValueError(
            f"nodes={nodes}, but Slurm started this command only once; put "
            f"`{_srun(devices, nodes)}` in front of it"
        )
    return LightningEnvironment() if in_slurm or devices * nodes == 1 else None


class SlurmStep(LightningEnvironment):
    """Each task of one `srun` is a rank."""

    def __init__(self, ranks: int) -> None:
        super().__init__()
        self._ranks = ranks
        self._store: TCPStore | None = None

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        hosts = _variable("SLURM_STEP_NODELIST", "SLURM_NODELIST") or "127.0.0.1"
        return _variable("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(hosts)

    @property
    def main_port(self) -> int:
        # Every task finds the same number, and jobs or steps that share a machine differ.
        own = _number("SLURM_JOB_ID") + 997 * _number("SLURM_STEP_ID")
        return _number("MASTER_PORT") or 15000 + own % 10000

    def local_rank(self) -> int:
        return _number("SLURM_LOCALID" if "SLURM_LOCALID" in os.environ else "SLURM_PROCID")

    def node_rank(self) -> int:
        return _number("SLURM_NODEID")

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """Wait for the other tasks. Lightning would wait half an hour, and not say for what."""
        if self._store is not None:
            return
        try:
            self._store = TCPStore(
                self.main_address,
                self.main_port,
                self._ranks,
                is_master=self.global_rank() == 0,
                timeout=RENDEZVOUS_TIMEOUT,
                multi_tenant=True,  # the process group then shares this port
            )
        except DistError as error:
            raise ValueError(
                f"the {self._ranks} tasks did not meet at {self.main_address}:{self.main_port} "
                f"({str(error).splitlines()[0]}); start them with "
                f"`{_srun(num_devices, num_nodes)}`, look for another task's error, or set "
                f"MASTER_ADDR and MASTER_PORT; {_IGNORE_SLURM}"
            ) from None


def _srun_tasks() -> int:
    """Return how many copies of this command Slurm started.

    A batch script and the shell of `salloc` run once, but see the whole allocation's task count.
    """
    in_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    in_shell = not 0 <= _number("SLURM_STEP_ID") < _FIRST_SPECIAL_STEP
    if "SLURM_PROCID" not in os.environ or in_script or in_shell:
        return 1
    return _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS") or 1


def _check_step(tasks: int, *, devices: int, nodes: int) -> None:
    machines = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES") or nodes
    # Such as `4(x2),3`: four tasks on each of two machines, and three on a third.
    spread = _variable("SLURM_STEP_TASKS_PER_NODE") or ""
    is_even = tasks % machines == 0 and len(set(re.findall(r"(?:^|,)(\d+)", spread))) <= 1
    if is_even and (tasks, machines) == (devices * nodes, nodes):
        return
    other = f", or set devices={tasks // machines} nodes={machines}" if is_even else ""
    raise ValueError(
        f"devices={devices} nodes={nodes}, but Slurm started {tasks} tasks "
        f"{'' if is_even else 'unevenly '}on {machines} machine{'' if machines == 1 else 's'}; "
        f"use `{_srun(devices, nodes)}`{other}; {_IGNORE_SLURM}"
    )


def _srun(devices: int, nodes: int) -> str:
    return f"srun --nodes={nodes} --ntasks={devices * nodes} --ntasks-per-node={devices}"


def _variable(*names: str) -> str | None:
    return next((os.environ[name] for name in names if os.environ.get(name)), None)


def _number(*names: str) -> int:
    text = _variable(*names) or "0"
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{' or '.join(names)} must be a whole number, got {text!r}") from None
