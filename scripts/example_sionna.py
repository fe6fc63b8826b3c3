"""Precode a Sionna network, send QPSK through Sionna's channel, and measure each user's SINR.

Needs the `sionna` extra. Run: `python scripts/example_sionna.py`.
"""

import sys
from pathlib import Path

import torch
from torch import Tensor

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # prefer this checkout

from ucn_torch import Problem, SymplecticPrecoder, dbm_to_watts, select_clusters, sinr
from ucn_torch.sionna import channels_from_ofdm, precoder_to_sionna

try:
    from sionna.phy import config
    from sionna.phy.channel import ApplyOFDMChannel, cir_to_ofdm_channel, subcarrier_frequencies
    from sionna.phy.channel.tr38901 import Antenna, PanelArray, UMa
    from sionna.phy.mapping import QAMSource
except ModuleNotFoundError as error:
    sys.exit(f"This example needs Sionna ({error}): in the checkout, pip install '.[sionna]'")

CARRIER = 6.7e9
USERS = 6
SUBCARRIERS = 4
SYMBOLS = 4000
POWER = dbm_to_watts(24)  # per BS and subcarrier
NOISE = dbm_to_watts(-104)  # per user and subcarrier


def simulate_channel() -> Tensor:
    """Return `[1, user, 1, BS, antenna, 1, subcarrier]` for three BSs that face the same users."""
    model = UMa(
        CARRIER,
        o2i_model="low",
        ut_array=Antenna("single", "V", "omni", CARRIER),
        bs_array=PanelArray(2, 4, "single", "V", "38.901", CARRIER),
        direction="downlink",
    )
    stations = torch.tensor([[[0.0, 0.0, 25.0], [300.0, 0.0, 25.0], [150.0, 260.0, 25.0]]])
    bearing_tilt_slant = torch.tensor([[[30.0, 12, 0], [150.0, 12, 0], [-90.0, 12, 0]]]).deg2rad()
    users = torch.tensor([90, 30, 1.5]) + torch.tensor([120, 120, 0]) * torch.rand(1, USERS, 3)
    model.set_topology(
        ut_loc=users,
        bs_loc=stations,
        ut_orientations=torch.zeros_like(users),
        bs_orientations=bearing_tilt_slant,
        ut_velocities=torch.zeros_like(users),
        in_state=torch.zeros(1, USERS, dtype=torch.bool),
        los=False,
    )
    a, tau = model(num_time_samples=1, sampling_frequency=30e3)
    return cir_to_ofdm_channel(subcarrier_frequencies(SUBCARRIERS, 30e3), a, tau)


def measure_sinr(h_freq: Tensor, precoder: Tensor) -> Tensor:
    """Return `[subcarrier, user]`, from the symbols sent and received alone."""
    symbols = QAMSource(2)([SUBCARRIERS, 1, USERS, SYMBOLS])
    signal = precoder_to_sionna(precoder) @ symbols  # [subcarrier, BS, antenna, time]
    received = ApplyOFDMChannel()(signal.movedim(0, -1)[None], h_freq, NOISE)
    sent, heard = symbols[:, 0], received[0, :, 0].movedim(-1, 0)  # [subcarrier, user, time]
    gain = (heard * sent.conj()).mean(-1, keepdim=True)
    return gain[..., 0].abs().square() / (heard - gain * sent).abs().square().mean(-1)


def main() -> tuple[Tensor, Tensor]:
    """Print and return the predicted and the measured SINR in dB, `[subcarrier, user]`."""
    config.device = "cpu"
    config.seed = 0
    torch.manual_seed(0)
    h_freq = simulate_channel()

    channels = channels_from_ofdm(h_freq)[0, 0]  # [subcarrier, BS, user, antenna]
    problem = Problem(channels, power=POWER, noise=NOISE, serving=select_clusters(channels, 2))
    precoder = SymplecticPrecoder(iterations=50)(problem)

    predicted = 10 * sinr(problem, precoder).log10()
    measured = 10 * measure_sinr(h_freq, precoder).log10()
    print("SINR on the first subcarrier, dB\nuser  predicted  measured")
    for user in range(USERS):
        print(f"{user:4}  {predicted[0, user]:9.2f}  {measured[0, user]:8.2f}")
    print(f"Largest difference on any subcarrier: {(predicted - measured).abs().max():.2f} dB")
    return predicted, measured


if __name__ == "__main__":
    main()
