"""The adapters, and the channel generator, against the real Sionna where it is installed."""

import math
import runpy
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from files_support import TracedPaths, gaussian

from ucn_torch import Problem, receive_combiners, sinr
from ucn_torch.channels import UMa
from ucn_torch.sionna import channels_from_cir, channels_from_ofdm, precoder_to_sionna


@pytest.fixture
def phy():
    # Sionna reseeds torch's global generator.
    with torch.random.fork_rng():
        phy = pytest.importorskip("sionna.phy")
        phy.config.device = "cpu"
        phy.config.seed = 0
        yield phy


def random(*shape, dtype=torch.complex64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def test_ofdm_axes_are_reordered_and_nothing_else():
    h_freq = random(2, 3, 1, 4, 5, 6, 7)
    channels = channels_from_ofdm(h_freq)
    assert channels.shape == (2, 6, 7, 4, 3, 5)
    assert channels[1, 5, 6, 3, 2, 4] == h_freq[1, 2, 0, 3, 4, 5, 6]
    assert torch.equal(channels_from_ofdm(h_freq[1]), channels[1])


def test_several_antennas_and_streams_keep_an_axis_of_their_own():
    h_freq = random(3, 2, 4, 5, 6, 7)
    channels = channels_from_ofdm(h_freq)
    assert channels.shape == (6, 7, 4, 3, 2, 5)
    assert channels[5, 6, 3, 2, 1, 4] == h_freq[2, 1, 3, 4, 5, 6]
    matrices = precoder_to_sionna(channels, streams=2)
    assert matrices.shape == (6, 7, 4, 5, 6)
    assert torch.equal(matrices[..., 2 * 2 + 1], channels[..., 2, 1, :])


@pytest.mark.parametrize(("samples", "groups"), [(None, [0, 0, 1, 1]), (3, [0, 0, 1])])
def test_each_subcarrier_gets_its_group_s_matrices(samples, groups):
    precoder = random(6, 2, 4, 3, 2, 5)
    matrices = precoder_to_sionna(precoder, streams=2, group_size=2, samples=samples)
    assert torch.equal(matrices, precoder_to_sionna(precoder, streams=2)[:, groups])


def test_numpy_arrays_are_taken_as_tensors_are():
    a, tau = random(3, 2, 4, 5, 6, 2), 1e-6 * random(3, 4, 6, dtype=torch.float64).abs()
    frequencies = 30_000 * np.arange(3)[::-1]
    stored = a.numpy().astype(">c8")
    stored.flags.writeable = False
    expected = channels_from_cir(a, tau, torch.tensor([6e4, 3e4, 0]))
    torch.testing.assert_close(channels_from_cir(stored, tau.numpy(), frequencies), expected)
    assert torch.equal(channels_from_ofdm(stored), channels_from_ofdm(a))
    assert torch.equal(precoder_to_sionna(stored), a.mT)


@pytest.mark.parametrize("delay_shape", [(3, 4, 3), (3, 1, 4, 5, 3)])
def test_a_delay_of_minus_one_is_no_path(delay_shape):
    a, tau = random(3, 1, 4, 5, 3, 1).numpy(), np.broadcast_to([4e-7, 1e-7, -1], delay_shape)
    expected = a[..., 0, :, None] + a[..., 1, :, None] * np.array([1, -1j], "c8")
    found = channels_from_cir(a, tau, np.array([0, 2.5e6]))
    torch.testing.assert_close(found, channels_from_ofdm(expected))


@pytest.mark.filterwarnings("error")
def test_normalised_delays_lose_the_phases_between_bss_and_are_noticed():
    paths = TracedPaths(np.ones((1, 1, 16, 1, 1)), 1e-6 * abs(gaussian(1, 16, 1)))
    truth = torch.tensor(paths.response(np.zeros(1))[0])

    def coherence(**options):
        channels = channels_from_cir(*paths.cir(out_type="numpy", **options))[0, 0]
        return (truth * channels.conj()).mean().abs()

    assert coherence(normalize_delays=False) == pytest.approx(1)
    with pytest.warns(UserWarning, match="normalize_delays=False"):
        assert coherence() < 0.6


@pytest.mark.filterwarnings("error")
def test_which_delays_count_as_normalised():
    a, tau = random(3, 1, 2, 2, 2, 1), torch.tensor([1e-7, 0]).repeat(3, 2, 1)
    padded = tau.index_fill(0, torch.tensor(1), -1)
    per_antenna = torch.stack([tau + 1e-9, tau], -2)[:, None]
    for arguments in ((a, tau), (a[None], padded[None]), (a, per_antenna)):
        with pytest.warns(UserWarning, match="begins at delay 0"):
            channels_from_cir(*arguments)
    channels_from_cir(a[None], tau[None])  # As from a statistical model.
    channels_from_cir(a[:, :, :1], tau[:, :1])  # One BS.
    channels_from_cir(a, tau + torch.tensor([[0], [1e-8]]))


def test_the_response_at_the_carrier_is_the_sum_of_the_paths():
    a, tau = random(3, 1, 4, 5, 6, 2), random(3, 4, 6, dtype=torch.float64)
    torch.testing.assert_close(channels_from_cir(a, tau), channels_from_ofdm(a.sum(-2)[..., None]))


def test_gradients_reach_gains_and_delays():
    a = random(2, 1, 1, 2, 2, 1, dtype=torch.complex128).requires_grad_()
    tau = random(2, 1, 2, dtype=torch.float64).requires_grad_()
    frequencies = torch.tensor([-0.5, 1.0])
    assert torch.autograd.gradcheck(lambda a, tau: channels_from_cir(a, tau, frequencies), (a, tau))


A, TAU = random(1, 3, 1, 2, 4, 5, 1), torch.zeros(1, 3, 2, 5)


@pytest.mark.parametrize(
    ("adapter", "arguments", "error", "message"),
    [
        (channels_from_ofdm, [random(2, 3, 4)], ValueError, r"got shape \[2, 3, 4\]"),
        (channels_from_ofdm, [(A[0].real, A[0].imag)], TypeError, 'out_type="numpy"'),
        (channels_from_ofdm, [np.array(["h"])], TypeError, "of numbers"),
        (channels_from_cir, [A, TAU.cfloat()], TypeError, "tau must be real"),
        (channels_from_ofdm, [A * math.nan], ValueError, "NaN"),
        (channels_from_cir, [TAU, A], TypeError, "a must be complex"),
        (channels_from_cir, [A, TAU.mT], ValueError, "tau must have shape"),
        (channels_from_cir, [A, TAU + math.inf], ValueError, "tau holds infinity"),
        (channels_from_cir, [A, TAU, torch.zeros(2, 2)], ValueError, "one axis"),
        (channels_from_cir, [A, TAU, torch.empty(10**9, device="meta")], ValueError, "GiB"),
        (precoder_to_sionna, [random(3, 4)], ValueError, "B, K, M"),
        (partial(precoder_to_sionna, group_size=2), [random(3, 2, 4)], ValueError, "groups"),
        (partial(precoder_to_sionna, samples=2), [random(1, 3, 2, 4)], ValueError, "groups"),
        (partial(precoder_to_sionna, streams=2), [random(3, 2, 4)], ValueError, "B, K, 2, M"),
        (partial(precoder_to_sionna, streams=2), [random(3, 2, 1, 4)], ValueError, "B, K, 2, M"),
    ],
)
def test_wrong_input_is_named(adapter, arguments, error, message):
    with pytest.raises(error, match=message):
        adapter(*arguments)


@pytest.mark.parametrize("rx_antennas", [1, 2])
@pytest.mark.parametrize("per_antenna", [False, True])
def test_the_frequency_response_is_sionnas(phy, rx_antennas, per_antenna):
    a = random(2, 3, rx_antennas, 4, 5, 6, 2)
    tau = 1e-6 * random(*(a.shape[:-1] if per_antenna else (2, 3, 4, 6)), dtype=torch.float32).abs()
    frequencies = phy.channel.subcarrier_frequencies(7, 120e3)
    expected = channels_from_ofdm(phy.channel.cir_to_ofdm_channel(frequencies, a, tau))
    torch.testing.assert_close(channels_from_cir(a, tau, frequencies), expected)


def test_the_precoder_layout_is_sionnas(phy):
    channels = random(2, 3, 5)
    matched = channels.conj() / channels.norm(dim=-1, keepdim=True)
    torch.testing.assert_close(precoder_to_sionna(matched), phy.mimo.cbf_precoding_matrix(channels))


def test_sinrs_and_combiners_are_those_of_sionnas_lmmse_receiver(phy):
    # A random precoder, so that a user's own streams interfere too.
    h_freq, precoder = random(2, 3, 4, 5, 1, 1), 0.2 * random(5, 4, 2, 2).permute(1, 2, 3, 0)
    problem = Problem(
        channels_from_ofdm(h_freq)[0, 0], power=9, noise=0.1, rx_antennas=3, streams=2
    )
    pilots = precoder_to_sionna(precoder, streams=2)[None, ..., None]
    heard = phy.channel.ApplyOFDMChannel()(pilots, h_freq[None])[0, ..., 0]
    for user, y in enumerate(random(2, 3)):
        own, others = heard[user].split(2, -1)[:: 1 - 2 * user]
        symbols, error = phy.mimo.lmmse_equalizer(y, own, others @ others.mH + 0.1 * torch.eye(3))
        torch.testing.assert_close(sinr(problem, precoder)[user], 1 / error, rtol=1e-4, atol=0)
        unbiased = receive_combiners(problem, precoder)[user] @ y * (1 + error)
        torch.testing.assert_close(unbiased, symbols, rtol=1e-4, atol=0)


@pytest.mark.parametrize(("rx_antennas", "streams"), [(1, 1), (2, 2), (3, 2)])
def test_the_example_measures_the_sinr_that_we_predict(phy, capsys, rx_antennas, streams):
    example = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "example_sionna.py"))
    predicted_db, measured_db = example["main"](rx_antennas, streams)
    assert (predicted_db > 0).sum() >= 0.75 * example["SUBCARRIERS"] * example["USERS"] * streams
    assert (predicted_db - measured_db).abs().max() < 0.4
    assert (predicted_db - measured_db).mean().abs() < 0.06
    assert "measured" in capsys.readouterr().out


def sionna_uma(phy, model, drop, later):
    """Return Sionna's channels `[2, S, B, K, M]` at time 0 and `later`, on a drop's geometry."""
    tr38901 = phy.channel.tr38901
    user = tr38901.Antenna("single", "V", "omni", model.carrier)
    panel = tr38901.PanelArray(model.rows, model.columns, "single", "V", "38.901", model.carrier)
    channel = tr38901.UMa(model.carrier, "low", user, panel, "downlink", spec_version="16.1")
    orientations = torch.tensor([[[a, model.downtilt, 0] for a in drop.bs_azimuths.tolist()]])
    headings = math.tau * torch.rand(1, model.users)
    velocities = model.speed * torch.stack([headings.cos(), headings.sin(), 0 * headings], -1)
    channel.set_topology(
        ut_loc=drop.user_positions[None].float(),
        bs_loc=drop.bs_positions[None].float(),
        ut_orientations=torch.zeros_like(velocities),
        bs_orientations=orientations.deg2rad(),
        ut_velocities=velocities,
        in_state=torch.zeros_like(headings, dtype=torch.bool),
        los=False,
    )
    frequencies = phy.channel.subcarrier_frequencies(model.subcarriers, model.subcarrier_spacing)
    return channels_from_cir(*channel(2, 1 / later), frequencies)[0]


def link_statistics(channels):
    """Return each link's gain in dB, and its correlations in time, frequency, column and row."""
    power = channels.abs().square().mean((0, 1, 4), keepdim=True)
    unit = (channels / power.sqrt()).unflatten(-1, (-1, 2))
    correlations = []
    for axis in (0, 1, 4, 5):
        along = unit.movedim(axis, 0)
        correlations.append((along[1:] * along[:-1].conj()).mean(0, keepdim=True).movedim(0, axis))
    return 10 * power.log10(), torch.stack([each.mean((0, 1, 4, 5)) for each in correlations])


@pytest.mark.slow
def test_our_uma_fades_like_sionnas_on_the_same_geometry(phy):
    model = UMa(sites=1, users=400, rows=2, columns=2, subcarriers=8, subcarrier_spacing=300e3)
    ours, theirs = [], []
    for seed in range(3):
        drop, aged = model.drop(seed), replace(model, time=0.015).drop(seed)
        ours.append(torch.stack([drop.channels, aged.channels]))
        theirs.append(sionna_uma(phy, model, drop, 0.015))
    our_gains, our_correlations = link_statistics(torch.cat(ours, dim=3))
    their_gains, their_correlations = link_statistics(torch.cat(theirs, dim=3))

    assert (our_gains - their_gains).mean().abs() < 1.5  # Three standard errors.
    assert (our_gains.std() - their_gains.std()).abs() < 0.7
    assert (our_correlations - their_correlations).mean((1, 2)).abs().max() < 0.05
    assert (our_correlations.abs() - their_correlations.abs()).mean((1, 2)).abs().max() < 0.03
    # A mirrored array has the same means, so compare the phase across columns link by link.
    ours, theirs = our_correlations[2].sgn(), their_correlations[2].sgn()
    assert (ours * theirs.conj()).mean().real > (ours * theirs).mean().real + 0.3
