"""`ucn-run`: compute precoders for generated or stored drops."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ucn_torch._support.atomic import atomic_path
from ucn_torch._support.checks import check_flag, check_int
from ucn_torch.channels.files import save_precoder
from ucn_torch.channels.source import DropReader
from ucn_torch.experiments.command import CONFIG, Command, noting
from ucn_torch.experiments.drops import open_drops
from ucn_torch.experiments.problem_config import ProblemBuilder, ProblemConfig
from ucn_torch.experiments.run.arrays import StoredArray
from ucn_torch.experiments.run.batches import choose_batch_size
from ucn_torch.experiments.run.folder import OUTPUTS, RunFolder, array_layouts, publish_run
from ucn_torch.experiments.run.job import Job
from ucn_torch.experiments.run.plan import has_covariance, plan_samples
from ucn_torch.experiments.run.result import (
    PROGRESS,
    RESULT,
    RUN_FORMAT,
    UNFINISHED,
    count,
    read_result,
)
from ucn_torch.experiments.run.solve import BatchSolver
from ucn_torch.experiments.run.summary import summarise
from ucn_torch.experiments.store import Record, claim_folder, crc32
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.custom import CustomPrecoder
from ucn_torch.precoders.max_min import MaxMinPrecoder
from ucn_torch.precoders.registry import build_method
from ucn_torch.solvers.kernels import path_for

# With the method, the channels and the problem's config, these decide the results.
_DECISIVE = ("dtype", "warm_start", "save_precoder")


def run(command: Command) -> tuple[Record, Path]:
    """Solve what is left to solve, and return the result and its folder."""
    folder = command.output_folder((*OUTPUTS, PROGRESS, f"{UNFINISHED}/{RESULT}"))
    job = _build_job(command, folder)
    command.say(job.drops.description)
    with claim_folder(folder):
        if command.options["resume"] and job.resume():
            command.say("This run is already finished.")
            _add_missing_mat(job, wanted=command.options["save_mat"])
        else:
            job.store.require_space(len(job.drops), with_mat=command.options["save_mat"])
            with noting(lambda: _kept(job, command)):
                _complete(job, command)
    return read_result(folder), folder


def _build_job(command: Command, folder: Path) -> Job:
    """Check every option, and replace `cluster_size` and `drops` by the numbers they stand for."""
    options, device, dtype = command.options, command.device, command.dtype
    for key in ("warm_start", "save_precoder", "save_mat", "save_plots", "gather"):
        check_flag(key, options[key])
    if options["save_mat"] and not options["save_precoder"]:
        raise ValueError("save_mat=true needs save_precoder=true")
    settings = {group: command.choice(group) for group in ("method", "channels")}
    method = build_method(**settings["method"]).to(device).eval()
    drops = open_drops(settings["channels"], seed=options["seed"], drops=options["drops"])
    first = drops[0]
    builder = ProblemConfig.of(options).builder(first)
    if options["warm_start"] and first.subcarriers == 1:
        raise ValueError("warm_start=true needs several subcarriers, and these drops have one")
    if options["warm_start"] and first.fading_draws:
        raise ValueError("warm_start=true is for subcarriers; fading draws are independent")
    plan = plan_samples(first, builder, method, options["design_subcarriers"], dtype)
    batch_size = _batch_size(options["batch_size"], first, builder, method, device, dtype)

    options.update(drops=len(drops), cluster_size=builder.cluster_size or "auto")
    settings |= ProblemConfig.given(options | {"streams": builder.streams})
    settings |= {key: options[key] for key in _DECISIVE}
    if options["design_subcarriers"] != "auto":
        settings["design_subcarriers"] = options["design_subcarriers"]
    # Training goes on rewriting a checkpoint under one name, and a user a module.
    if parameters := list(method.parameters()):
        settings["method"]["weights_crc"] = crc32(torch.cat([p.flatten() for p in parameters]))
    if isinstance(method, CustomPrecoder):
        settings["method"]["source_crc"] = method.source_crc
    is_wideband = drops.files.has_subcarrier_axis if drops.files else first.subcarriers > 1
    solver = BatchSolver(
        method=method,
        builder=builder,
        device=device,
        dtype=dtype,
        warm_start=options["warm_start"],
        fading_draws=first.fading_draws,
        kernels=path_for(device, dtype),
    )
    store = RunFolder(
        folder,
        links=first.shape[:2],
        band=(first.subcarriers,) if is_wideband else (),
        group_size=builder.group_size,
        plan=plan,
        layouts=array_layouts(
            first, builder, method, dtype=options["dtype"], save_precoder=options["save_precoder"]
        ),
        settings=settings,
    )
    return Job(drops=drops, solver=solver, store=store, batch_size=batch_size)


def _batch_size(
    wanted: Any,
    drop: DropReader,
    builder: ProblemBuilder,
    method: Precoder,
    device: torch.device,
    dtype: torch.dtype,
) -> int:
    shape, starts = builder.solved_shape(drop), getattr(method, "starts", 1)
    if wanted is not None:
        return check_int("batch_size", wanted, 1)
    return choose_batch_size(
        shape, starts=starts, dtype=dtype, device=device, has_covariance=has_covariance(drop)
    )


def _complete(job: Job, command: Command) -> None:
    store = job.store
    if store.tally.problems:
        command.say(f"Resuming after {_done(job)}.")
    for note in _notes_on_samples(job):
        command.say(note)
    with command.progress(store.settings["method"]["name"], job.problems) as set_progress:
        set_progress(store.tally.problems)
        job.solve(set_progress)
    result, user_rates, hardening_rates = summarise(job)
    command.save_config(store.work)
    files = [*store.files, CONFIG]
    if command.options["save_plots"]:
        # Matplotlib takes longer to import than a small run takes to solve.
        from ucn_torch.experiments.run.plots import plot_convergence, plot_user_rates

        plot_convergence(result, store.work / "convergence")
        plot_user_rates(result, user_rates, hardening_rates, store.work / "user_rate_cdf")
        files += [name for name in OUTPUTS if name.endswith((".png", ".pdf"))]
    if hardening_rates is not None:
        with atomic_path(store.work / "hardening_rates.npy") as temporary:
            np.save(temporary, hardening_rates)
        files.append("hardening_rates.npy")
    if command.options["save_mat"]:
        _save_mat(job, store.work)
        files.append("precoder.mat")
    RUN_FORMAT.write(store.work / RESULT, result | {"files": files})
    publish_run(store.folder)


def _notes_on_samples(job: Job) -> Iterator[str]:
    """Say where a run does less than design for all of a drop's subcarriers or draws at once."""
    config, (tied, design) = job.solver.builder.config, job.store.tally.plan
    total, group = job.store.subcarriers, job.store.group_size
    unit = "fading draw" if job.solver.fading_draws else "subcarrier"
    if design < group:
        yield (
            f"Each precoder is designed on {design} of its group's {group} {unit}s, and scored on "
            "all (design_subcarriers)."
        )
    if isinstance(job.solver.method, MaxMinPrecoder) and total > 1:
        yield (
            f"Max-min is fair on each {unit}, not in the users' mean rates over them; "
            "objective=proportional_fair, with the default method, is fair in those."
        )
    elif config.couples_samples and tied < total:
        block = f"in blocks of {tied}" if tied > 1 else "one by one"
        yield (
            f"A drop's {total} {unit}s are split and solved {block}, so fairness, mean limits and "
            f"mean gains hold within each {'block' if tied > 1 else unit}. tied_samples=all solves "
            "them together, if memory_limit_gib and the method allow."
        )
    if job.solver.warm_start and tied > 1:
        yield f"warm_start has no effect, since {tied} {unit}s are solved together."


def _kept(job: Job, command: Command) -> str | None:
    return f"{_done(job)} kept; {command.resume_advice}" if job.store.tally.problems else None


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
        streams=job.solver.builder.streams,
        fading_draws=job.solver.fading_draws,
        group_size=job.store.group_size,
    )


def _add_missing_mat(job: Job, *, wanted: bool) -> None:
    folder = job.store.folder
    if wanted and not (folder / "precoder.mat").exists():
        _save_mat(job, folder)
        result = read_result(folder)
        RUN_FORMAT.write(
            folder / RESULT, result | {"files": sorted({*result["files"], "precoder.mat"})}
        )
