"""The precoding problem of a user-centric network."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ucn_torch._support.checks import check_choice, check_finite, check_int, has_values
from ucn_torch._support.fields import FieldReader, as_links, common_batch, refuse_sample_axes
from ucn_torch._support.memory import require_memory
from ucn_torch._support.tensors import link_gains
from ucn_torch._support.torch_internals import register_pytree
from ucn_torch._support.warnings import warn_of_channels, warn_of_column, warn_of_unreachable

OBJECTIVES = ("sum_rate", "proportional_fair")
POWER_LIMITS = ("each", "mean")
RATES = ("mean", "hardening")
SAMPLE_FIELDS = ("samples", "group_size", "power_limit", "rate")
_TENSORS = ("channels", "power", "noise", "serving", "weights")
_OPTIONAL_TENSORS = ("error_covariance", "error_variance", "antenna_power")
_SETTINGS = ("objective", "rx_antennas", "streams")


class Problem:
    """Maximise the users' weighted rates, with a power limit on each base station (BS).

    User k receives `sum(channels[b, k, m] * x[b, m])` plus noise, with no conjugate, where BS b
    sends `x[b] = sum_k precoder[b, k] * symbol[k]`. Leading axes are a batch, and broadcast
    between the arguments. The attributes hold the arguments broadcast to their full shapes.

    Args:
        channels: complex64 or complex128 `[..., B, K, M]` (BSs, users, antennas), linear amplitude.
        power: the most each BS may send, in watts: a number or `[..., B]`.
        noise: each user's noise power, in watts: a number or `[..., K]`.
        serving: bool `[..., B, K]`, which BS serves which user. None: all serve all.
        weights: non-negative `[..., K]`. None: all 1.
        objective: `sum_rate`, or `proportional_fair`: the weighted geometric mean of the rates.
        error_covariance: `E[e e^H]`, `[..., B, K, M, M]`, where the true channel is
            `channels + e`. The errors of different links and receive antennas are independent,
            and what they let through counts as noise.
        error_variance: that covariance as a multiple of the identity, a number or `[..., B, K]`.
        antenna_power: the most each antenna may send, in watts: a number or `[..., B, M]`. It
            holds beside `power`.
        rx_antennas: each user's antennas N. Channels are then `[..., B, K, N, M]`, and precoders
            `[..., B, K, D, M]`.
        streams: each user's streams D, at most N and by default N.
        samples: the number S of subcarriers or fading draws that are solved together; a user has
            one rate over them. Channels are then `[..., S, B, K, (N), M]`. Channel errors have
            that axis too, of length S or 1, and no other argument has it.
        group_size: how many neighbouring samples share one precoder; the last group may be short.
            With `samples`, precoders are `[..., ceil(S / group_size), B, K, (D), M]`.
        power_limit: `each`: `power` and `antenna_power` hold on each sample. `mean`: they bound
            the mean over the samples.
        rate: `mean`: a user's mean rate over the samples. `hardening`: the use-and-then-forget
            bound, for users who know only their mean gain.

    Examples:
        >>> Problem(channels, power=1.0, noise=0.1, serving=select_clusters(channels, 2)).noise
        tensor([0.1000, 0.1000, 0.1000, 0.1000])
        >>> band = Rayleigh(base_stations=3, users=4, antennas=2, subcarriers=24).drop(0).channels
        >>> Problem(band, power=1.0, noise=1e-13, samples=24, group_size=12).precoder_shape
        torch.Size([2, 3, 4, 2])
    """

    objective: str = "sum_rate"
    error_covariance: Tensor | None = None
    error_variance: Tensor | None = None
    antenna_power: Tensor | None = None
    rx_antennas: int | None = None
    streams: int | None = None
    samples: int | None = None
    group_size: int = 1
    power_limit: str = "each"
    rate: str = "mean"

    def __init__(
        self,
        channels: Tensor,
        *,
        power: float | Tensor,
        noise: float | Tensor,
        serving: Tensor | None = None,
        weights: Tensor | None = None,
        objective: str = "sum_rate",
        error_covariance: Tensor | None = None,
        error_variance: float | Tensor | None = None,
        antenna_power: float | Tensor | None = None,
        rx_antennas: int | None = None,
        streams: int | None = None,
        samples: int | None = None,
        group_size: int = 1,
        power_limit: str = "each",
        rate: str = "mean",
    ) -> None:
        if check_choice("objective", objective, OBJECTIVES) != "sum_rate":
            self.objective = objective
        if rx_antennas is not None:
            self.rx_antennas = check_int("rx_antennas", rx_antennas, 1)
            self.streams = self.rx_antennas
        if streams is not None and check_int("streams", streams, 1) != (self.streams or 1):
            if streams > (rx_antennas or 1):
                raise ValueError(
                    f"streams={streams} needs as many receive antennas, but "
                    f"rx_antennas={rx_antennas}"
                )
            self.streams = int(streams)
        if error_covariance is not None and error_variance is not None:
            raise ValueError("give error_covariance or error_variance, not both")
        self._set_samples(samples, group_size, power_limit, rate)

        channels = as_links("channels", channels, "rx_antennas", self.rx_antennas)
        size = channels.shape[-3:] if rx_antennas is None else channels.shape[-4:]
        stations, users, antennas = size[0], size[1], size[-1]
        read = FieldReader(channels, self.rx_antennas, self.samples)
        self.channels = channels
        self.power = read.levels("power", power, (stations,), "BS")
        self.noise = read.levels("noise", noise, (users,), "user")
        self.serving = read.mask(serving, (stations, users))
        self.weights = read.levels("weights", 1 if weights is None else weights, (users,), "user")
        shapes: dict[str, tuple[int, ...]] = {
            "channels": (*read.sample_axis("channels", channels, len(size)), *size),
            "power": (stations,),
            "noise": (users,),
            "serving": (stations, users),
            "weights": (users,),
        }
        shape: tuple[int, ...]
        if error_covariance is not None:
            name, shape = "error_covariance", (stations, users, antennas, antennas)
            self.error_covariance = read.covariance(name, error_covariance, shape)
            shapes[name] = (*read.sample_axis(name, self.error_covariance, 4), *shape)
        if error_variance is not None:
            name, shape = "error_variance", (stations, users)
            self.error_variance = read.levels(name, error_variance, shape, "link")
            shapes[name] = (*read.sample_axis(name, self.error_variance, 2), *shape)
        if antenna_power is not None:
            shape = shapes["antenna_power"] = (stations, antennas)
            self.antenna_power = read.levels("antenna_power", antenna_power, shape, "antenna")
        self._broadcast(shapes)

    def _set_samples(
        self, samples: int | None, group_size: int, power_limit: str, rate: str
    ) -> None:
        given = {
            "samples": None if samples is None else check_int("samples", samples, 1),
            "group_size": check_int("group_size", group_size, 1),
            "power_limit": check_choice("power_limit", power_limit, POWER_LIMITS),
            "rate": check_choice("rate", rate, RATES),
        }
        for name, value in given.items():
            if value != getattr(Problem, name):
                if samples is None:
                    raise ValueError(
                        f"{name}={value!r} needs samples: give samples=S, for channels of shape "
                        "[..., S subcarriers or fading draws, BSs, users, antennas]"
                    )
                setattr(self, name, value)

    def _broadcast(self, shapes: dict[str, tuple[int, ...]]) -> None:
        given = {name: getattr(self, name) for name in shapes}
        batches = {name: given[name].shape[: -len(shape)] for name, shape in shapes.items()}
        if self.samples is not None:
            refuse_sample_axes(self.samples, batches)
        batch = common_batch(**batches)
        for name, shape in shapes.items():
            setattr(self, name, given[name].expand(*batch, *shape))
        if has_values(self.channels):
            require_solving_memory(self)
            check_finite("channels", given["channels"])
            for name, owner in (("power", "BS"), ("noise", "user"), ("weights", "user")):
                warn_of_column(name, given[name], shapes[name][0], owner, batches["channels"])
            if 0 not in batch:
                warn_of_channels(channel_gains(self), self.power.detach(), self.noise.detach())
            if self.objective == "proportional_fair":
                warn_of_unreachable((self.weights > 0) & ~reachable_users(self))

    @property
    def batch_shape(self) -> torch.Size:
        return self.power.shape[:-1]

    @property
    def groups(self) -> int | None:
        """With `samples`, the number G of precoders: `ceil(samples / group_size)`."""
        return None if self.samples is None else -(-self.samples // self.group_size)

    @property
    def precoder_shape(self) -> torch.Size:
        """`[..., (G), B, K, (D), M]`, with G for `samples` and D for `rx_antennas`."""
        groups, streams = (() if n is None else (n,) for n in (self.groups, self.streams))
        links, antennas = self.serving.shape[-2:], self.channels.shape[-1]
        return torch.Size((*self.batch_shape, *groups, *links, *streams, antennas))

    def replace(self, **fields: Any) -> "Problem":
        """Return a problem with these arguments changed.

        With `samples=S`, a problem's last batch axis of that length becomes its samples.
        """
        names = (*_TENSORS, *_OPTIONAL_TENSORS, *_SETTINGS, *SAMPLE_FIELDS)
        kept = {name: getattr(self, name) for name in names}
        keeps_axes = getattr(fields.get("channels", self.channels), "ndim", 0) == self.channels.ndim
        if self.samples is None and fields.get("samples") and self.batch_shape and keeps_axes:
            axis = len(self.batch_shape) - 1
            for name in ("power", "noise", "serving", "weights", "antenna_power"):
                # Only the channels had that axis: this class broadcast the others to it.
                value = kept[name]
                if value is not None and (value.stride(axis) == 0 or value.shape[axis] == 1):
                    kept[name] = value.select(axis, 0)
        return Problem(**kept | fields)

    def to(self, *args: Any, **kwargs: Any) -> "Problem":
        """Return the problem on another device or with another complex dtype, as `Tensor.to`."""
        channels = self.channels.new_empty(0).to(*args, **kwargs)
        if not channels.is_complex():
            raise TypeError(f"a Problem is complex64 or complex128, not {channels.dtype}")

        def moved(field: Tensor) -> Tensor:
            if field.dtype == torch.bool:
                return field.to(channels.device)
            return field.to(channels if field.is_complex() else channels.real)

        tensors, layout = flatten_problem(self)
        return unflatten_problem(map(moved, tensors), layout)

    def __repr__(self) -> str:
        stations, users = self.serving.shape[-2:]
        settings = [name for name in (*_SETTINGS, *SAMPLE_FIELDS) if name in vars(self)]
        extras = [f"{name}={getattr(self, name)!r}, " for name in settings]
        extras += [f"{name}=..., " for name in _OPTIONAL_TENSORS if name in vars(self)]
        return (
            f"Problem(batch={list(self.batch_shape)}, base_stations={stations}, users={users}, "
            f"antennas={self.channels.shape[-1]}, {''.join(extras)}dtype={self.channels.dtype}, "
            f"device={self.channels.device})"
        )


def optional_fields(problem: Problem) -> list[str]:
    """Return the names of the arguments beyond the first five that differ from their defaults."""
    names = [
        name for name in (*_OPTIONAL_TENSORS, "rx_antennas") if getattr(problem, name) is not None
    ]
    names += [name for name in SAMPLE_FIELDS if getattr(problem, name) != getattr(Problem, name)]
    return names if problem.objective == "sum_rate" else ["objective", *names]


def flatten_problem(problem: Problem) -> tuple[list[Tensor], Any]:
    """Return the tensors, and as plain values the rest; that is None for a plain problem."""
    extra = [name for name in _OPTIONAL_TENSORS if getattr(problem, name) is not None]
    tensors = [getattr(problem, name) for name in (*_TENSORS, *extra)]
    settings = [getattr(problem, name) for name in _SETTINGS]
    # Exported programs store the layout, so that of a problem without samples must not change.
    sampling = [[getattr(problem, name) for name in SAMPLE_FIELDS]] if problem.samples else []
    return tensors, [*settings, *extra, *sampling] if optional_fields(problem) else None


def unflatten_problem(tensors: Any, layout: Any) -> Problem:
    """Undo `flatten_problem`, with no check."""
    problem = object.__new__(Problem)
    for name, tensor in zip(_tensor_names(layout), tensors, strict=True):
        setattr(problem, name, tensor)
    settings = list(zip(_SETTINGS, layout or (), strict=False))
    if layout and isinstance(layout[-1], list):
        settings += zip(SAMPLE_FIELDS, layout[-1], strict=True)
    for name, value in settings:
        if value != getattr(Problem, name):
            setattr(problem, name, value)
    return problem


def _tensor_names(layout: Any) -> tuple[str, ...]:
    rest = (layout or ())[len(_SETTINGS) :]
    return (*_TENSORS, *(name for name in rest if isinstance(name, str)))


register_pytree(Problem, "ucn_torch.Problem", flatten_problem, unflatten_problem, _tensor_names)


def channel_gains(problem: Problem) -> Tensor:
    """Return each link's gain, summed over antennas and averaged over samples, `[..., B, K]`."""
    gains = link_gains(problem.channels.detach(), 1 if problem.rx_antennas is None else 2)
    return gains if problem.samples is None else gains.mean(-3)


def reachable_users(problem: Problem) -> Tensor:
    """Return bool `[..., K]`: some antenna that serves the user has power and a channel to it."""
    return usable_links(problem).any(-2)


def usable_links(problem: Problem) -> Tensor:
    """Return bool `[..., B, K]`: serving links on which some antenna has power and a channel."""
    linked = problem.channels.detach() != 0
    if problem.rx_antennas is not None:
        linked = linked.any(-2)
    if problem.samples is not None:
        linked = linked.any(-4)
    if problem.antenna_power is not None:
        linked = linked & (problem.antenna_power > 0)[..., None, :]
    return linked.any(-1) & problem.serving & (problem.power > 0)[..., None]


def require_solving_memory(problem: Problem, copies: int = 1) -> None:
    """Refuse a problem whose solution, from `copies` starts, would pass the memory limit."""
    stations, users = problem.serving.shape[-2:]
    receivers, antennas = users * (problem.rx_antennas or 1), problem.channels.shape[-1]
    samples = problem.samples or 1
    shape = (*problem.batch_shape, samples, stations, receivers, antennas)
    require_problem_memory(shape, problem.channels.dtype, copies)
    if (covariance := problem.error_covariance) is not None:
        if problem.groups is not None and covariance.shape[-5] == 1:
            copies *= problem.groups
        size = 3 * copies * covariance.numel() * covariance.dtype.itemsize
        require_memory(size, "error_covariance (error_variance takes far less)")


def require_problem_memory(shape: Sequence[int], dtype: torch.dtype, copies: int = 1) -> None:
    """The same for channels `[..., B, K, M]` that are yet to be made."""
    *batch, stations, users, antennas = shape
    instances = math.prod(batch) * copies
    require_memory(
        problem_bytes(shape, dtype, copies),
        f"solving {instances} x ({stations} BSs, {users} users, {antennas} antennas)",
    )


def problem_bytes(shape: Sequence[int], dtype: torch.dtype, copies: int = 1) -> int:
    """Return the memory that solving channels `[..., B, K, M]` from `copies` starts takes."""
    *batch, stations, users, antennas = shape
    # Working copies of the channels, of the user-by-user gains and of a matrix per BS.
    entries = 8 * stations * users * antennas + 8 * users**2 + 3 * stations * antennas**2
    return math.prod(batch) * copies * entries * dtype.itemsize


def as_precoder(problem: Problem, precoder: Any, name: str = "precoder") -> Tensor:
    """Check a precoder's shape and values against `problem`; return it in the problem's dtype."""
    if not isinstance(problem, Problem):
        raise TypeError(f"the first argument must be a Problem, got {type(problem).__name__}")
    tensor, channels = as_links(name, precoder, "streams", problem.streams), problem.channels
    axes = len(problem.precoder_shape) - len(problem.batch_shape)
    if tensor.shape[-axes:] != problem.precoder_shape[-axes:]:
        layout = "BSs, users, streams, antennas" if problem.streams else "BSs, users, antennas"
        if problem.samples is not None:
            layout = f"groups of the samples (group_size={problem.group_size}), {layout}"
        raise ValueError(
            f"{name} has shape {list(tensor.shape)}, but the problem needs "
            f"{list(problem.precoder_shape)}: [..., {layout}]"
        )
    if tensor.device != channels.device:
        raise ValueError(f"{name} is on {tensor.device}, but the channels on {channels.device}")
    common_batch(channels=problem.batch_shape, **{name: tensor.shape[:-axes]})
    check_finite(name, tensor)
    return tensor.to(channels.dtype)


def on_each_sample(problem: Problem, values: Tensor, axes: int) -> Tensor:
    """Give each sample its group's entry of `[..., G, *]`, in which `axes` axes follow G."""
    if problem.samples is None or problem.group_size == 1:
        return values
    groups = torch.arange(problem.samples, device=values.device) // problem.group_size
    return values.index_select(-1 - axes, groups)
