"""`ucn-run`: compute precoders for generated or stored drops."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig

from ucn_torch._support.atomic import atomic_path
from ucn_torch._support.checks import check_flag, check_int
from ucn_torch.channels.files import save_precoder
from ucn_torch.channels.source import DropReader
from ucn_torch.cli import main as entry_points
from ucn_torch.cli.channels import NETWORK_KEYS, network_settings, open_drops
from ucn_torch.cli.console import progress_bar, say
from ucn_torch.cli.machine import choose_dtype, use_machine
from ucn_torch.cli.output import output_folder, plain, save_config
from ucn_torch.cli.run_report import count, report
from ucn_torch.experiments.plots.run import plot_convergence, plot_user_rates
from ucn_torch.experiments.run.arrays import StoredArray
from ucn_torch.experiments.run.batches import choose_batch_size
from ucn_torch.experiments.run.job import Job
from ucn_torch.experiments.run.network import Network, describe_network
from ucn_torch.experiments.run.result import RESULT, read_result, write_result
from ucn_torch.experiments.run.solve import BatchSolver
from ucn_torch.experiments.run.store import (
    OUTPUTS,
    PROGRESS,
    UNFINISHED,
    Store,
    array_layouts,
    claim_folder,
    publish,
)
from ucn_torch.experiments.run.summary import summarise
from ucn_torch.experiments.run.tally import crc32
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.custom import CustomPrecoder
from ucn_torch.precoders.registry import build_method
from ucn_torch.problem import require_problem_memory

# What decides the results, and so must be the same to resume.
_SETTINGS = ("method", "channels", *NETWORK_KEYS, "dtype", "warm_start", "save_precoder")


main = entry_points.run


def run(config: DictConfig) -> None:
    folder = output_folder(config, (*OUTPUTS, PROGRESS, f"{UNFINISHED}/{RESULT}"))
    with use_machine(config) as device:
        job = _build_job(config, folder, device)
        say(job.drops.description)
        with claim_folder(folder):
            if config.resume and job.resume():
                say("This run is already finished.")
                _add_missing_mat(job, wanted=config.save_mat)
            else:
                _complete(job, config)
    report(read_result(folder))
    say(f"Results are in {folder}")


def _build_job(config: DictConfig, folder: Path, device: torch.device) -> Job:
    """Check every option, and replace `cluster_size` and `drops` by the numbers they stand for."""
    for key in ("warm_start", "save_precoder", "save_mat", "gather"):
        check_flag(key, config[key])
    if config.save_mat and not config.save_precoder:
        raise ValueError("save_mat=true needs save_precoder=true")
    if not isinstance(config.method, DictConfig):
        raise ValueError("write method=NAME without a + in front")
    dtype = choose_dtype(config.dtype)
    options = plain(config)
    for group in ("method", "channels"):
        # What this block brings has become the value of other options.
        if isinstance(options[group], dict):
            options[group].pop("network", None)
    method = build_method(**options["method"]).to(device).eval()
    drops = open_drops(config.channels, seed=config.seed, drops=config.drops)
    first = drops[0]
    network = describe_network(first, **network_settings(config))
    if config.warm_start and first.subcarriers == 1:
        raise ValueError("warm_start=true needs several subcarriers, and these drops have one")
    if config.warm_start and first.fading_draws:
        raise ValueError("warm_start=true is for subcarriers; fading draws are independent")
    batch_size = _batch_size(config.batch_size, first, network, method, device, dtype)

    config.drops = len(drops)
    config.cluster_size = options["cluster_size"] = network.cluster_size or "auto"
    options["streams"] = network.streams
    settings = {key: options[key] for key in _SETTINGS}
    # Training goes on rewriting a checkpoint under one name, and a user a module.
    if parameters := list(method.parameters()):
        settings["method"]["weights_crc"] = crc32(torch.cat([p.flatten() for p in parameters]))
    if isinstance(method, CustomPrecoder):
        settings["method"]["source_crc"] = method.source_crc
    is_wideband = drops.files.has_subcarrier_axis if drops.files else first.subcarriers > 1
    solver = BatchSolver(
        method=method,
        network=network,
        device=device,
        dtype=dtype,
        warm_start=config.warm_start,
        fading_draws=first.fading_draws,
    )
    store = Store(
        folder,
        links=first.shape[:2],
        band=(first.subcarriers,) if is_wideband else (),
        layouts=array_layouts(
            first, network, dtype=config.dtype, save_precoder=config.save_precoder
        ),
        settings=settings,
    )
    return Job(drops=drops, solver=solver, store=store, batch_size=batch_size)


def _batch_size(
    wanted: Any,
    drop: DropReader,
    network: Network,
    method: Precoder,
    device: torch.device,
    dtype: torch.dtype,
) -> int:
    shape, starts = network.solved_shape(drop), getattr(method, "starts", 1)
    # Refuse a problem that is too large now, not after making its channels.
    require_problem_memory(shape, dtype, starts)
    if wanted is not None:
        return check_int("batch_size", wanted, 1)
    estimates = drop.read_estimates(0, 1)
    has_covariance = estimates is not None and estimates.error_covariance is not None
    return choose_batch_size(
        shape, starts=starts, dtype=dtype, device=device, has_covariance=has_covariance
    )


def _complete(job: Job, config: DictConfig) -> None:
    store = job.store
    store.require_space(len(job.drops), with_mat=config.save_mat)
    if store.tally.problems:
        say(f"Resuming after {_done(job)}.")
    try:
        with progress_bar() as bar:
            task = bar.add_task(
                config.method.name, total=job.problems, completed=store.tally.problems
            )
            job.solve(lambda done: bar.update(task, completed=done))
        result, user_rates, hardening_rates = summarise(job)
        save_config(config, store.work)
        plot_convergence(result, store.work / "convergence")
        plot_user_rates(result, user_rates, hardening_rates, store.work / "user_rate_cdf")
        files = [*store.files, "config.yaml"]
        files += [
            f"{n}.{kind}" for n in ("convergence", "user_rate_cdf") for kind in ("png", "pdf")
        ]
        if hardening_rates is not None:
            with atomic_path(store.work / "hardening_rates.npy") as temporary:
                np.save(temporary, hardening_rates)
            files.append("hardening_rates.npy")
        if config.save_mat:
            _save_mat(job, store.work)
            files.append("precoder.mat")
        write_result(store.work, result | {"files": files})
        publish(store.folder)
    except BaseException as stop:
        if store.tally.problems:
            stop.add_note(
                f"{_done(job)} kept; to go on, repeat the command with resume=true "
                f"output_dir={shlex.quote(config.output_dir)}"
            )
        raise


def _done(job: Job) -> str:
    drops, subcarriers = divmod(job.store.tally.problems, job.store.subcarriers)
    unit = "fading draw" if job.solver.fading_draws else "subcarrier"
    begun = f" and {count(subcarriers, unit)} of the next" if subcarriers else ""
    return f"{drops} of {count(len(job.drops), 'drop')}{begun}"


def _save_mat(job: Job, folder: Path) -> None:
    precoder = StoredArray(folder / "precoder.npy")
    save_precoder(
        folder / "precoder.mat",
        precoder,
        like=job.drops.files,
        streams=job.solver.network.streams,
        fading_draws=job.solver.fading_draws,
    )


def _add_missing_mat(job: Job, *, wanted: bool) -> None:
    folder = job.store.folder
    if wanted and not (folder / "precoder.mat").exists():
        _save_mat(job, folder)
        result = read_result(folder)
        write_result(folder, result | {"files": sorted({*result["files"], "precoder.mat"})})
