"""Where the BSs and users of a drop stand, and who serves whom."""

from typing import NamedTuple

import numpy as np

from ucn_torch import select_clusters
from ucn_torch.channels.source import centre_channels
from ucn_torch.channels.uma import UMaDrop
from ucn_torch.experiments.benchmark.tables import Table
from ucn_torch.experiments.paper.tables import numbers


class Layout(NamedTuple):
    """Positions `[n, 2]` in metres, boresights `[B]` in degrees, and the bool mask `[B, K]`."""

    stations: np.ndarray
    azimuths: np.ndarray
    users: np.ndarray
    serving: np.ndarray

    @staticmethod
    def of(drop: UMaDrop, cluster_size: int) -> "Layout":
        return Layout(
            drop.bs_positions[:, :2].numpy(),
            drop.bs_azimuths.numpy(),
            drop.user_positions[:, :2].numpy(),
            select_clusters(centre_channels(drop), cluster_size).numpy(),
        )

    def table(self) -> Table:
        rows = [
            ["bs", str(index), *numbers([*place, self.azimuths[index]]), ""]
            for index, place in enumerate(self.stations)
        ]
        for index, place in enumerate(self.users):
            cluster = " ".join(map(str, np.flatnonzero(self.serving[:, index])))
            rows.append(["user", str(index), *numbers(place), "", cluster])
        return Table(["kind", "index", "x_m", "y_m", "azimuth_deg", "serving_bs"], rows)
