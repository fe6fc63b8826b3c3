"""Small inputs for the run command, and NumPy's view of what it wrote."""

import csv
import json

import numpy as np
from cli_support import succeed

from ucn_torch.cli.run import main
from ucn_torch.experiments.run.solve import BatchSolver

POWER, NOISE = 10**-0.6, 10**-13.4  # the defaults of 24 and -104 dBm, in watts
SMALL = ("channels=rayleigh", "channels.base_stations=4", "channels.users=5", "channels.antennas=3")


def random_channels(*shape, seed=0):
    random = np.random.default_rng(seed)
    return (1e-6 * (random.normal(size=shape) + 1j * random.normal(size=shape))).astype("complex64")


def from_file(path, axes, channels=None):
    """Return the options that read `path`, after saving `channels` there if they are given."""
    if channels is not None:
        np.save(path, channels)
    return "channels=file", f"channels.path={path}", f"channels.axes={axes}"


def run(folder, *options):
    """Run the command into `folder`, and return its `result.json`."""
    succeed(main, *options, f"output_dir={folder}")
    return result_of(folder)


def result_of(folder):
    return json.loads((folder / "result.json").read_text(encoding="utf-8"))


def true_rates(channels, precoder, noise=NOISE):
    heard = abs(np.einsum("...bkm,...btm->...kt", channels.astype(complex), precoder)) ** 2
    signal = np.einsum("...kk->...k", heard)
    return np.log2(1 + signal / (heard.sum(-1) - signal + noise))


def strongest(gains, size):
    return (-gains).argsort(-2).argsort(-2) < size


def watch_batches(monkeypatch, *, stop_at=None, stop=None):
    """Return a list that collects each solved batch's `(drops, subcarriers)`.

    `stop` is called, once, in place of solving batch number `stop_at`.
    """
    seen, pending = [], [stop]
    solve = BatchSolver.solve

    def watched(self, batch, *arguments):
        if len(seen) == stop_at and pending:
            pending.pop()()
        seen.append(tuple(batch.channels.shape[:2]))
        return solve(self, batch, *arguments)

    monkeypatch.setattr(BatchSolver, "solve", watched)
    return seen


def press_ctrl_c():
    raise KeyboardInterrupt


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def drifting_channels(correlations, subcarriers, *shape):
    """A drop for each correlation between neighbouring subcarriers."""
    channels = random_channels(len(correlations), subcarriers, *shape)
    kept = np.reshape(correlations, (-1, 1, 1, 1))
    for index in range(1, subcarriers):
        channels[:, index] *= np.sqrt(1 - kept**2)
        channels[:, index] += kept * channels[:, index - 1]
    return channels
