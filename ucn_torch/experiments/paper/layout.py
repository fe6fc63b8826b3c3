"""Where the BSs and users of a drop stand, and who serves whom."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Wedge

from ucn_torch import select_clusters
from ucn_torch.channels.source import centre_channels
from ucn_torch.channels.uma import UMaDrop
from ucn_torch.experiments.paper.tables import numbers
from ucn_torch.experiments.plotting import COLOURS, COLUMN_WIDTH, saved_figure
from ucn_torch.experiments.tables import Table

_SHOWN_CLUSTERS = 4
_SECTOR_COLOUR = "0.25"
_SECTOR_HALF_ANGLE = 45


class DropLayout(NamedTuple):
    """Positions `[n, 2]` in metres, boresights `[B]` in degrees, and the bool mask `[B, K]`."""

    stations: np.ndarray
    azimuths: np.ndarray
    users: np.ndarray
    serving: np.ndarray

    @staticmethod
    def of(drop: UMaDrop, cluster_size: int) -> "DropLayout":
        return DropLayout(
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


def plot_layout(layout: DropLayout, stem: Path) -> None:
    extent = np.abs(np.concatenate([layout.stations, layout.users])).max()
    reach = 0.075 * extent
    angles = np.radians(layout.azimuths)
    tips = layout.stations + 0.7 * reach * np.stack([np.cos(angles), np.sin(angles)], 1)
    with saved_figure(stem, size=(COLUMN_WIDTH, 3.45)) as figure:
        axes = figure.subplots()
        (users,) = axes.plot(*layout.users.T, ".", color="0.6", markersize=3, label="User")
        for place, azimuth in zip(layout.stations, layout.azimuths, strict=True):
            span = azimuth - _SECTOR_HALF_ANGLE, azimuth + _SECTOR_HALF_ANGLE
            axes.add_patch(Wedge(place, reach, *span, color=_SECTOR_COLOUR, linewidth=0, zorder=3))
        for user, colour in zip(_users_to_show(layout), COLOURS, strict=False):
            for tip in tips[layout.serving[:, user]]:
                axes.plot(*np.stack([layout.users[user], tip], 1), color=colour, zorder=4)
            axes.plot(*layout.users[user], "o", color=colour, markersize=5, zorder=5)
        limits = (-1.05 * extent, 1.05 * extent)
        axes.set(xlabel="x (m)", ylabel="y (m)", xlim=limits, ylim=limits, aspect="equal")
        handles = [
            Patch(color=_SECTOR_COLOUR, label="BS sector"),
            users,
            Line2D([], [], color=COLOURS[0], marker="o", label="A user and its cluster"),
        ]
        figure.legend(
            handles=handles,
            loc="outside lower center",
            ncols=3,
            frameon=False,
            handlelength=1.5,
            columnspacing=1,
        )


def _users_to_show(layout: DropLayout) -> list[int]:
    """Pick users far from each other, among those with the most sites and the shortest links."""
    sites = np.array([len(np.unique(layout.stations[mask], axis=0)) for mask in layout.serving.T])
    lengths = np.linalg.norm(layout.stations[:, None] - layout.users, axis=2) * layout.serving
    widest = np.flatnonzero(sites == sites.max())
    candidates = widest[np.argsort(lengths.max(0)[widest])][: 4 * _SHOWN_CLUSTERS]
    chosen = [int(candidates[0])]
    while len(chosen) < min(_SHOWN_CLUSTERS, len(candidates)):
        gaps = np.linalg.norm(layout.users[candidates, None] - layout.users[chosen], axis=2)
        chosen.append(int(candidates[gaps.min(1).argmax()]))
    return chosen
