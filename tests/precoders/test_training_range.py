"""A trained layer says when a network is unlike those that it was trained on."""

import math
import warnings

import pytest
import torch

from ucn_torch import Problem, UnrolledPrecoder, select_clusters
from ucn_torch.precoders.training_range import TrainingRangeWarning, range_of


def problem_of(users=4, size=4, power=10.0, receive=1):
    random = torch.Generator().manual_seed(0)
    channels = torch.randn(2, 8, users, receive, 2, dtype=torch.complex64, generator=random)
    serving = select_clusters(channels, size, rx_antennas=receive)
    return Problem(channels, power=power, noise=1.0, serving=serving, rx_antennas=receive)


@pytest.fixture
def layer(tmp_path):
    trained = UnrolledPrecoder(layers=1, mass="curvature")
    trained.training_range = range_of(
        problem_of(*setting) for setting in [(2, 3, 1.0), (6, 5, 100.0)]
    )
    trained.save_pretrained(tmp_path / "layer.safetensors")
    return UnrolledPrecoder.from_pretrained(tmp_path / "layer.safetensors")


def test_the_range_holds_the_extremes():
    # One BS with 4 antennas, and users that each have an SNR of 400, or of 40.
    problems = [Problem(torch.ones(1, 2, 4) + 0j, power=p, noise=1.0) for p in (100.0, 10.0)]
    found = range_of(problems)
    assert found["snr_db"] == pytest.approx([10 * math.log10(41), 10 * math.log10(401)], abs=1e-3)
    assert found["cluster_size"] == found["rx_antennas"] == [1, 1]
    nearness = [snr / (snr + 4 * 2 + 0.3 * snr) for snr in (40, 400)]
    assert found["crowding"] == pytest.approx([2 * near / 4 for near in nearness], abs=1e-3)


def test_no_warning_within_the_range(layer):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert layer(problem_of()).isfinite().all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"power": 1e4}, "mean SNR in dB of 5"),
        ({"power": 1e-2}, "mean SNR in dB of 0"),
        ({"size": 8}, "mean cluster size of 8, where training had 3 to 5"),
        ({"users": 20}, "crowding"),
        ({"receive": 2, "users": 2}, "antennas for each user of 2, where training had 1"),
    ],
)
def test_one_warning_names_what_is_outside(layer, change, cause):
    layer(problem_of())
    with pytest.warns(TrainingRangeWarning, match=cause) as caught:
        for _ in range(2):
            layer(problem_of(**change))
    assert [warning.filename for warning in caught] == [__file__]
