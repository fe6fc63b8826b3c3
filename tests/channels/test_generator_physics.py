"""The UMa model against geometry, TR 38.901's formulas and other simulators' statistics."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from ucn_torch.channels import UMa
from ucn_torch.channels.antenna import Panel, element_gain_db
from ucn_torch.channels.large_scale import correlated_normals, path_loss_db
from ucn_torch.channels.rays import Rays

# 5th, 50th and 95th percentiles in the paper's scenario, from QuaDRiGa 2.8.1 and Sionna 2.2.0.
SIMULATORS_DB = {
    "best": [(-112.7, -100.1, -80.4), (-112.9, -98.8, -80.2)],
    "second gap": [(0.3, 4.8, 18.5), (0.4, 5.5, 18.8)],
    "third gap": [(2.0, 9.7, 24.6), (2.1, 10.6, 25.6)],
    "all": [(-150.6, -127.5, -101.8), (-150.6, -127.4, -101.6)],
}


@pytest.mark.slow
def test_the_default_scenario_has_the_statistics_of_other_simulators():
    # The 95th percentile of the best gain scatters by 2 dB from drop to drop, so pool several.
    channels = torch.stack([UMa().drop(seed).channels for seed in range(8)])
    assert channels.shape == (8, 21, 300, 128)
    norms = channels.norm(dim=-1, keepdim=True)
    gains = 20 * norms.log10()
    first, second, third = gains.topk(3, dim=1).values.unbind(1)
    ours = {"best": first, "second gap": first - second, "third gap": first - third, "all": gains}
    for name, simulators in SIMULATORS_DB.items():
        assert np.abs(np.percentile(ours[name].numpy(), [5, 50, 95]) - simulators).max() < 2, name

    directions = channels / norms
    eigenvalues = torch.linalg.eigvalsh(directions.mH @ directions).flip(-1)
    ranks = (eigenvalues.cumsum(-1) < 0.95 * 300).sum(-1) + 1
    assert 32 <= ranks.median() <= 40


def test_sites_fill_hexagonal_rings():
    drop = UMa(sites=19, users=1, site_distance=200).drop(0)
    assert torch.equal(drop.bs_positions, drop.bs_positions[::3].repeat_interleave(3, 0))
    assert drop.bs_azimuths.tolist() == [30, 150, -90] * 19
    assert (drop.bs_positions[:, 2] == 25).all()
    sites = drop.bs_positions[::3, :2]
    radii = [0] + [200] * 6 + [400, 200 * math.sqrt(3)] * 6
    assert sites.norm(dim=1).tolist() == pytest.approx(radii)
    assert torch.pdist(sites).min() == pytest.approx(200)
    assert sites[1].tolist() == pytest.approx([100 * math.sqrt(3), 100])


def test_users_are_uniform_in_the_disc_and_clear_of_the_sites():
    drop = UMa(users=4000, radius=800, min_distance=50).drop(0)
    users = drop.user_positions[:, :2]
    assert (drop.user_positions[:, 2] == 1.5).all()
    assert 50 <= torch.cdist(users, drop.bs_positions[:, :2]).min() < 52
    assert 795 < users.norm(dim=1).max() <= 800
    inner_share = (400**2 - 50**2) / (800**2 - 7 * 50**2)
    assert (users.norm(dim=1) < 400).double().mean() == pytest.approx(inner_share, abs=0.02)
    assert users.mean(0).norm() < 20


def test_path_loss_follows_the_table():
    # 13.54 + 39.08 log10(500.552) + 20 log10(6.7)
    assert path_loss_db(torch.tensor(500.0), 6.7e9, 25, 1.5) == pytest.approx(135.556, abs=0.01)
    # So high and near that line of sight is the floor: 28 + 22 log10(20.156) + 20 log10(2)
    assert path_loss_db(torch.tensor(20.0), 2e9, 25, 22.5) == pytest.approx(62.717, abs=0.01)


def test_large_scale_parameters_correlate_as_tabulated():
    users = torch.tensor([[0.0, 0.0], [30.0, 40.0]], dtype=torch.float64)
    normals = correlated_normals(np.random.default_rng(0), 20_000, users)
    shadowing, delay, asd, asa, zsd, zsa = normals[..., 0]
    assert normals.std(dim=1).sub(1).abs().max() < 0.03
    for first, second, expected in [
        (shadowing, delay, -0.4),
        (shadowing, asd, -0.6),
        (shadowing, zsa, -0.4),
        (shadowing, asa, 0),
        (delay, asa, 0.6),
        (delay, zsd, -0.5),
        (asd, zsd, 0.5),
        (shadowing, normals[0, :, 1], math.exp(-1)),
        (shadowing, shadowing.roll(1), 0),
    ]:
        assert (first * second).mean() == pytest.approx(expected, abs=0.03)


def test_the_element_has_its_peak_beamwidth_and_floor():
    azimuth = torch.tensor([0, 32.5, 0, 180]).deg2rad()
    elevation = torch.tensor([0, 0, -32.5, 60]).deg2rad()
    assert element_gain_db(azimuth, elevation).tolist() == pytest.approx([8, 5, 5, -22])


def spherical_basis(azimuth, zenith):
    flat = np.array([np.cos(azimuth), np.sin(azimuth), 0])
    up = np.array([0, 0, 1])
    outward = np.sin(zenith) * flat + np.cos(zenith) * up
    return outward, np.cos(zenith) * flat - np.sin(zenith) * up, np.cross(up, flat)


def test_the_panel_matches_a_ray_by_ray_sum_with_rotated_vectors():
    random = np.random.default_rng(0)
    shape = (1, 20, 20)
    gains = random.normal(size=(2, *shape)) + 1j * random.normal(size=(2, *shape))
    rays = [random.uniform(-4, 4, shape), random.uniform(0, np.pi, shape), *gains]
    rotation = Rotation.from_euler("ZY", [2.0, 0.4]).as_matrix()
    wavelengths = [[0, (col - 2) / 2, (1 - row) / 2] for col in range(5) for row in range(3)]

    terms = []
    for azimuth, zenith, vertical, horizontal in zip(*(x.ravel() for x in rays), strict=True):
        outward, along_zenith, along_azimuth = spherical_basis(azimuth, zenith)
        x, y, z = rotation.T @ outward
        own_azimuth, own_zenith = np.arctan2(y, x), np.arccos(z)
        cuts = np.minimum(12 * (np.degrees([own_azimuth, own_zenith - np.pi / 2]) / 65) ** 2, 30)
        amplitude = 10 ** ((8 - min(cuts.sum(), 30)) / 20)
        field = amplitude * rotation @ spherical_basis(own_azimuth, own_zenith)[1]
        gain = vertical * (field @ along_zenith) + horizontal * (field @ along_azimuth)
        terms.append(gain * np.exp(2j * np.pi * (wavelengths @ rotation.T) @ outward))
    terms = np.reshape(terms, (20, 20, 15))
    subclusters = [[0, 1, 2, 3, 4, 5, 6, 7, 18, 19], [8, 9, 10, 11, 16, 17], [12, 13, 14, 15]]
    split = [terms[cluster, members].sum(0) for cluster in (0, 1) for members in subclusters]

    panel = Panel(rows=3, columns=5, azimuth=2.0, downtilt=0.4)
    rays = Rays(*map(torch.from_numpy, rays))
    np.testing.assert_allclose(panel.narrowband(rays)[0, 0], terms.sum((0, 1)), atol=1e-9)
    np.testing.assert_allclose(panel.paths(rays)[0], [*split, *terms[2:].sum(1)], atol=1e-9)


def test_motion_decorrelates_as_in_clarkes_model():
    def channels(wavelengths):
        model = UMa(users=60, rows=1, columns=4, carrier=3e9, speed=0.1, time=wavelengths)
        return torch.nn.functional.normalize(model.drop(0).channels, dim=-1, eps=0)

    now = channels(0)
    for wavelengths in (0.1, 0.38):
        correlation = torch.linalg.vecdot(now, channels(wavelengths)).mean()
        clarke = torch.special.bessel_j0(torch.tensor(math.tau * wavelengths))
        assert (correlation - clarke).abs() < 0.12


def test_a_users_antennas_differ_as_one_antenna_does_on_moving_that_far():
    def channels(**options):
        drop = UMa(users=100, rows=1, columns=4, carrier=3e9, speed=0.1, **options).drop(0)
        return torch.nn.functional.normalize(drop.channels, dim=-1, eps=0)

    array = channels(rx_antennas=3)
    for step in (1, 2):
        across = torch.linalg.vecdot(array[:, :, 0], array[:, :, step]).mean()
        moved = torch.linalg.vecdot(array[:, :, 0], channels(time=step / 2)).mean()
        assert (across - moved).abs() < 0.04
        assert (-1) ** step * across.real > 0.04  # The signs of Clarke's model.
