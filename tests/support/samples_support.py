"""Problems over samples, and their rates by the textbook's formulas, one sample at a time."""

import math

import torch
from fields_support import problem_with, received, sent_by_antennas
from solver_support import gaussian

from ucn_torch import Problem

SAMPLING = {
    "apart": {},
    "groups": {"group_size": 2},
    "mean": {"power_limit": "mean"},
    "hardening": {"rate": "hardening"},
    "hardening+mean": {"rate": "hardening", "power_limit": "mean"},
    "groups+mean": {"group_size": 2, "power_limit": "mean"},
    "all": {"group_size": 2, "rate": "hardening", "power_limit": "mean"},
}


def sampled(*features, sampling="apart", samples=5, spread=0.5, **options):
    """Return `problem_with` these features, with its channels varied over the samples."""
    problem = problem_with(*features, **options)
    axis, fields = len(problem.batch_shape), {}
    channels = problem.channels.unsqueeze(axis)
    shape = (*problem.batch_shape, samples, *channels.shape[axis + 1 :])
    change = gaussian(*shape, seed=options.get("seed", 0) + 7).to(channels)
    channels = channels + spread * change * channels.abs().mean(-1, True)
    if problem.error_covariance is not None:
        fields["error_covariance"] = problem.error_covariance.unsqueeze(axis)
    if problem.error_variance is not None:
        growth = torch.linspace(0.5, 1.5, samples).to(problem.noise)[:, None, None]
        fields["error_variance"] = problem.error_variance.unsqueeze(axis) * growth
    return problem.replace(channels=channels, samples=samples, **fields, **SAMPLING[sampling])


def snapshots(problem, precoder):
    """Yield each sample as a problem of its own, with its group's precoder."""
    axis = len(problem.batch_shape)
    names = "power", "noise", "serving", "weights", "antenna_power", "rx_antennas", "streams"
    for sample in range(problem.samples):
        fields = {name: getattr(problem, name) for name in names}
        for name in ("channels", "error_covariance", "error_variance"):
            if (field := getattr(problem, name)) is not None:
                fields[name] = field.select(axis, sample % field.shape[axis])
        yield Problem(**fields), precoder.select(axis, sample // problem.group_size)


def true_rates(problem, precoder):
    parts = [received(*pair) for pair in snapshots(problem, precoder)]
    own, total = (torch.stack(values) for values in zip(*parts, strict=True))
    if problem.rate == "hardening":
        own, total = own.mean(0, keepdim=True), total.mean(0, keepdim=True)
    nats = torch.linalg.slogdet(total)[1] - torch.linalg.slogdet(total - own @ own.mH)[1]
    return nats.mean(0) / math.log(2)


def true_value(problem, precoder):
    rates, weights = true_rates(problem, precoder), problem.weights.double()
    if problem.objective == "sum_rate":
        return (weights * rates).sum(-1)
    return ((weights * rates.log()).sum(-1) / weights.sum(-1)).exp()


def limited_power(problem, precoder):
    """Return what the limits bound of each antenna's power, `[S or 1, ..., B, M]`."""
    sent = torch.stack([sent_by_antennas(*pair) for pair in snapshots(problem, precoder)])
    return sent.mean(0, keepdim=True) if problem.power_limit == "mean" else sent
