"""RSRP clusters against sorting by hand."""

import math

import pytest
import torch
from solver_support import gaussian

from ucn_torch import rsrp, select_clusters, select_clusters_by_rsrp

# One user, whose four BSs are 10, 0, 20 and 3 dB below the best.
CHANNELS = 1e-7 * 10 ** (torch.tensor([-10.0, 0, -20, -3]).view(4, 1, 1) / 20)


def members(mask):
    return mask.flatten().nonzero().flatten().tolist()


def test_rsrp_sums_the_power_over_the_antennas(device):
    assert rsrp(torch.tensor([[[3j, 4], [1 + 1j, 0]]], device=device)).tolist() == [[25, 2]]


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_each_user_takes_its_strongest(size, device):
    channels = gaussian(2, 5, 6, 3, device=device)
    serving = select_clusters(channels, size)
    assert (serving.dtype, serving.device) == (torch.bool, device)
    for drop in range(2):
        for user in range(6):
            gains = [sum(abs(c) ** 2 for c in link) for link in channels[drop, :, user].tolist()]
            strongest = sorted(range(5), key=gains.__getitem__)[-size:]
            assert members(serving[drop, :, user]) == sorted(strongest)


@pytest.mark.parametrize(
    ("size", "gap_db", "expected"),
    [
        (None, 0, [1]),
        (None, 2.9, [1]),
        (None, 3.1, [1, 3]),
        (None, 15, [0, 1, 3]),
        (2, 15, [1, 3]),
        (3, 5, [1, 3]),
    ],
)
def test_a_gap_in_db_alone_and_with_a_size(size, gap_db, expected, device):
    assert members(select_clusters(CHANNELS.to(device), size, gap_db=gap_db)) == expected


def test_a_tie_goes_to_the_lower_index(device):
    assert members(select_clusters(torch.zeros(40, 1, 2, device=device), 2)) == [0, 1]


def test_wideband_clusters_follow_the_mean_gain():
    subcarriers = torch.tensor([[3.0, 2], [0, 2], [0, 2]]).view(3, 2, 1, 1)
    assert members(select_clusters_by_rsrp(rsrp(subcarriers).mean(0), 1)) == [1]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"size": 5}, ValueError, "5 is larger than the network, which has 4"),
        ({"size": 0}, ValueError, "at least 1"),
        ({"size": 2.5}, TypeError, "whole number"),
        ({}, ValueError, "size, a gap_db or both"),
        ({"gap_db": -3}, ValueError, "gap_db"),
        ({"gap_db": math.nan}, ValueError, "gap_db"),
    ],
)
def test_a_wrong_rule_is_named(options, error, message):
    with pytest.raises(error, match=message):
        select_clusters(CHANNELS, **options)


def test_gains_in_db_and_nan_are_refused():
    with pytest.raises(ValueError, match="not a level in dB"):
        select_clusters_by_rsrp(torch.tensor([[-80.0], [-90]]), 1)
    with pytest.raises(ValueError, match="NaN"):
        select_clusters(CHANNELS * math.nan, 1)
