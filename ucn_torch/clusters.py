"""User-centric association: each user picks the BSs with its strongest channels."""

import torch
from torch import Tensor

from ucn_torch._support.checks import check_finite, check_int, check_number, has_values
from ucn_torch._support.fields import as_links
from ucn_torch._support.tensors import as_tensor, energy


def rsrp(channels: Tensor, *, rx_antennas: int | None = None) -> Tensor:
    """Return each link's linear gain summed over the antennas, `[..., B, K]`.

    With `rx_antennas`, the channels are `[..., B, K, N, M]`, and the sum is over both ends.

    Examples:
        >>> rsrp(torch.tensor([[[3, 4j]]])).round()
        tensor([[25.]])
    """
    if rx_antennas is not None:
        check_int("rx_antennas", rx_antennas, 1)
    channels = as_links("channels", channels, "rx_antennas", rx_antennas)
    check_finite("channels", channels)
    return energy(channels, 1 if rx_antennas is None else 2)


def select_clusters(
    channels: Tensor,
    size: int | None = None,
    *,
    gap_db: float | None = None,
    rx_antennas: int | None = None,
) -> Tensor:
    """Return the serving mask, bool `[..., B, K]`, for channels `[..., B, K, M]`.

    Each user takes its `size` strongest BSs, or those within `gap_db` of its strongest, or with
    both options the BSs that meet both. A tie goes to the lower BS index.

    Examples:
        >>> select_clusters(channels, 2).sum(0)
        tensor([2, 2, 2, 2])
    """
    return select_clusters_by_rsrp(rsrp(channels, rx_antennas=rx_antennas), size, gap_db=gap_db)


def select_clusters_by_rsrp(
    rsrp: Tensor, size: int | None = None, *, gap_db: float | None = None
) -> Tensor:
    """As `select_clusters`, from linear gains `[..., B, K]` such as a mean over subcarriers.

    Examples:
        >>> select_clusters_by_rsrp(torch.tensor([[1.0], [0.5], [0.01]]), gap_db=10).flatten()
        tensor([ True,  True, False])
    """
    gains = as_tensor("rsrp", rsrp).detach()
    if gains.is_complex() or gains.ndim < 2:
        raise ValueError(
            f"rsrp must be real [..., BSs, users], got {gains.dtype} {list(gains.shape)}"
        )
    check_finite("rsrp", gains)
    if has_values(gains) and (gains < 0).any():
        raise ValueError("rsrp cannot be negative; it is a linear gain, not a level in dB")
    if size is None and gap_db is None:
        raise ValueError("give a cluster size, a gap_db or both")
    serving = torch.ones_like(gains, dtype=torch.bool)
    if size is not None:
        if check_int("the cluster size", size, 1) > gains.shape[-2]:
            raise ValueError(
                f"the cluster size {size} is larger than the network, which has "
                f"{gains.shape[-2]} BSs"
            )
        strongest = gains.argsort(dim=-2, descending=True, stable=True)[..., :size, :]
        serving = torch.zeros_like(serving).scatter(-2, strongest, True)
    if gap_db is not None:
        ratio = 10 ** (-check_number("gap_db", gap_db, minimum=0) / 10)
        serving = serving & (gains >= ratio * gains.amax(-2, keepdim=True))
    return serving
