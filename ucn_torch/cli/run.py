"""What `ucn-run` prints."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from ucn_torch.cli import main as entry_points
from ucn_torch.cli.console import print_table, say
from ucn_torch.experiments.command import Command
from ucn_torch.experiments.run import task
from ucn_torch.experiments.run.result import count, method_of
from ucn_torch.experiments.statistics import OFF_BELOW

_MOST_NAMED = 10
# With fewer draws than this, the sample variance of the gain makes the bound too high.
_FEW_DRAWS = 20

main = entry_points.run


def run(command: Command) -> None:
    result, folder = task.run(command)
    say(_heading(result))
    print_table(("", method_of(result)), _rows(result))
    if result.get("users_off") and result["history_of"] == "sum_rate":
        # A closed form is the same for every objective.
        how = "" if result["iterations"] else ", with the default method,"
        say(f"Some users get next to nothing. objective=proportional_fair{how} gives each a share.")
    for message in _doubts(result):
        warnings.warn(message, stacklevel=1)
    say(f"Results are in {folder}")


def _heading(result: dict[str, Any]) -> str:
    unit = "fading draw" if result["fading_draws"] else "subcarrier"
    band = f" x {count(result['subcarriers'], unit)}" if result["subcarriers"] > 1 else ""
    if result["group_size"] > 1:
        band += f" in groups of {result['group_size']}"
    users = count(result["users"], "user")
    if result["rx_antennas"]:
        users += f" x {count(result['rx_antennas'], 'antenna')}"
        users += f" with {count(result['streams'], 'stream')} each"
    fair = ", proportional fairness" if result["history_of"] == "geometric_mean_rate" else ""
    return (
        f"{count(result['drops'], 'drop')}{band}: {count(result['base_stations'], 'BS')} x "
        f"{count(result['antennas'], 'antenna')}, {users}, "
        f"cluster size {result['mean_cluster_size']:.3g}{fair}"
    )


def _rows(result: dict[str, Any]) -> Iterator[tuple[str, str]]:
    on_truth = " on the true channels" if "sum_rate_on_estimates" in result else ""
    rates = {
        "sum_rate": f"Sum rate{on_truth} (bit/s/Hz)",
        "start_sum_rate": "  at the start",
        "sum_rate_on_estimates": "  expected from the estimates",
        "hardening_sum_rate": "  by the hardening bound",
        "median_user_rate": "Median user rate (bit/s/Hz)",
        "p5_user_rate": "5th-percentile user rate (bit/s/Hz)",
        "geometric_mean_rate": "Geometric mean of user rates (bit/s/Hz)",
        "least_user_rate": "Minimum user rate (bit/s/Hz)",
    }
    for key, label in rates.items():
        is_repeat = key == "start_sum_rate" and not result["iterations"]
        if result.get(key) is not None and not is_repeat:
            yield label, f"{result[key]:.3f}"
    if "least_rate_upper_bound" in result:
        if result["subcarriers"] > 1:
            # The bound holds for each problem, not for the users' means over them.
            unit = "draw" if result["fading_draws"] else "subcarrier"
            yield f"Minimum user rate of a {unit} (bit/s/Hz)", f"{result['history'][-1]:.3f}"
        yield "  upper bound for any precoder", f"{result['least_rate_upper_bound']:.3f}"
    if "feasible" in result:
        yield "Problems whose rates are met", f"{result['feasible']:.1%}"
        if result["feasible"]:
            yield "  their total power (W)", f"{result['total_power_watts']:.5g}"
            yield "  lower bound for any precoder", f"{result['power_lower_bound_watts']:.5g}"
    if "users_off" in result:
        yield f"Users off (below {OFF_BELOW:g} bit/s/Hz)", f"{result['users_off']:.4g}"
    share = result["power_used_watts"] / result["power_limit_watts"]
    where = (
        count(result["threads"], "CPU thread") if result["device"] == "cpu" else result["device"]
    )
    where += ", native kernels" if result["kernels"] == "native" else ""
    yield f"Power used per BS (W), {share:.1%} of the limit", f"{result['power_used_watts']:.4g}"
    if "warm_started" in result:
        yield "Subcarriers started warm", f"{result['warm_started']:.0%}"
    yield "Iterations", f"{result['iterations']:.4g}"
    yield f"Solver time (s) on {where}", f"{result['seconds']:.3f}"
    if "cluster_seconds" in result:
        yield "Time to choose the clusters (s)", f"{result['cluster_seconds']:.3f}"


def _doubts(result: dict[str, Any]) -> Iterator[str]:
    if blank := result["blank_drops"]:
        yield (
            f"the channels are all zero in {_drops(blank)} ({len(blank)} of {result['drops']}, "
            "counted from 0): a blank drop has rate 0, and lowers every mean"
        )
    if blank := result["blank_subcarriers"]:
        yield f"the channels are all zero on {count(blank, 'subcarrier')}, which lowers every mean"
    if missing := result["unreachable_users"]:
        yield (
            f"no serving BS has a channel to {count(sum(missing.values()), 'user')}, in "
            f"{_drops(list(missing))}: such a user has rate 0, and is left out of the geometric "
            "mean, the minimum rate and the users off"
        )
    if unmet := result.get("infeasible_drops"):
        yield (
            f"the rates were not met within the power limits in {_drops(unmet)} ({len(unmet)} of "
            f"{result['drops']}, counted from 0): there the precoder comes as near as it can"
        )
    if result["fading_draws"] and result["subcarriers"] < _FEW_DRAWS:
        yield f"fewer than {_FEW_DRAWS} fading draws overrate the hardening bound"


def _drops(numbers: Sequence[object]) -> str:
    more = f" and {len(numbers) - _MOST_NAMED} more" if len(numbers) > _MOST_NAMED else ""
    return f"drop{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_NAMED]))}{more}"
