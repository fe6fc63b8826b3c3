"""The files that hold an unrolled layer's weights. Reading one never runs code."""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ucn_torch._support.atomic import atomic_path
from ucn_torch._support.checks import check_choice, check_flag, check_format_version, check_int
from ucn_torch._support.resources import resource_folder
from ucn_torch.precoders.training_range import TrainingRange, check_range

FORMAT_VERSION = 3
# What each version added to a layer's options, with the values that earlier layers have.
_ADDED_IN: dict[int, dict[str, Any]] = {
    2: {"corrections": False, "width": 24, "rounds": None},
    3: {"crowded": False},
}
ADDED_OPTIONS = _ADDED_IN[2] | _ADDED_IN[3]
LAYER_OPTIONS = ("layers", "mass", "full_power", *ADDED_OPTIONS)
SUFFIX = ".safetensors"
# Where the record stands, in a safetensors header and in a Lightning checkpoint.
RECORD_KEY = "ucn_torch"
# The layer's name inside the LightningModule.
LAYER_PREFIX = "layer."

State = dict[str, Tensor]


def shipped_names() -> list[str]:
    return sorted(path.stem for path in resource_folder("checkpoints").glob(f"*{SUFFIX}"))


def describe_layer(
    *, training_range: TrainingRange | None = None, **options: Any
) -> dict[str, Any]:
    """Return the record that both kinds of file hold beside the weights."""
    record = {"format_version": FORMAT_VERSION, **check_options(**options)}
    return record | {"training_range": check_range(training_range)}


def check_options(
    *,
    layers: Any,
    mass: Any,
    full_power: Any,
    corrections: Any,
    width: Any,
    rounds: Any,
    crowded: Any,
) -> dict[str, Any]:
    """Return the `LAYER_OPTIONS`, or raise with the cause."""
    options = {
        "layers": check_int("layers", layers, 1),
        "mass": check_choice("mass", mass, ("identity", "curvature")),
        "full_power": check_flag("full_power", full_power),
        "corrections": check_flag("corrections", corrections),
        "width": check_int("width", width),
        "rounds": None if rounds is None else check_int("rounds", rounds, 1),
        "crowded": check_flag("crowded", crowded),
    }
    if options["crowded"] and not options["corrections"]:
        raise ValueError("crowded=True needs corrections=True")
    for name in ("corrections", "rounds"):
        if options[name] and mass != "curvature":
            raise ValueError(f"{name}={options[name]} needs mass=curvature")
    return options


def save_weights(
    path: str | os.PathLike[str],
    *,
    state: Mapping[str, Tensor],
    notes: Mapping[str, Any] | None = None,
    **options: Any,
) -> None:
    """Write a safetensors file atomically. `notes`, any JSON values, say how it was trained."""
    record = describe_layer(**options)
    if notes is not None:
        record["notes"] = dict(notes)
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in state.items()}
    _check_state(tensors, "the layer")
    contents = safetensors.torch.save(tensors, {RECORD_KEY: json.dumps(record, sort_keys=True)})
    with atomic_path(Path(path).expanduser()) as temporary:
        temporary.write_bytes(contents)


def load_weights(
    name_or_path: str | os.PathLike[str],
) -> tuple[dict[str, Any], State, TrainingRange | None]:
    """Return the layer's `LAYER_OPTIONS`, its state on the CPU, and its training range if stored.

    Args:
        name_or_path: a shipped name, a file of `save_weights`, or a checkpoint of `ucn-train`.
            A shipped name wins over a file of that name; write `./name` for the file.
    """
    path = _locate(name_or_path)
    if _is_torch_file(path):
        checkpoint = read_lightning_checkpoint(path)
        record, state = checkpoint[RECORD_KEY], _layer_state(checkpoint)
    else:
        record, state = _read_safetensors(path)
    options = _options(record, path)
    _check_state(state, str(path))
    return options, state, check_range(record.get("training_range"))


def read_lightning_checkpoint(path: Path) -> dict[str, Any]:
    """Return all that a checkpoint of `ucn-train` holds."""
    if not _is_whole_archive(path):
        raise ValueError(f"{path} is truncated or damaged")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    # A damaged pickle can raise nearly anything.
    except Exception as error:
        raise ValueError(
            f"{path} is damaged, or holds pickled objects, which could run code and are never "
            "loaded"
        ) from error
    if not (
        isinstance(checkpoint, dict)
        and RECORD_KEY in checkpoint
        and isinstance(checkpoint.get("state_dict"), dict)
    ):
        raise ValueError(_foreign(path))
    _options(checkpoint[RECORD_KEY], path)
    _check_state(_layer_state(checkpoint), str(path))
    return checkpoint


def _locate(name_or_path: str | os.PathLike[str]) -> Path:
    if not isinstance(name_or_path, str | os.PathLike):
        raise TypeError(f"a checkpoint is a shipped name or a path, got {name_or_path!r}")
    names = shipped_names()
    if name_or_path in names:
        return resource_folder("checkpoints") / f"{name_or_path}{SUFFIX}"
    path = Path(name_or_path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder; name a file in it, such as best{SUFFIX}")
    if not path.is_file():
        raise ValueError(
            f"the checkpoint {os.fspath(name_or_path)!r} is neither a file nor a shipped name "
            f"({', '.join(names) or 'none is installed'})"
        )
    return path


def _is_torch_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def _is_whole_archive(path: Path) -> bool:
    # torch.load does not look at the checksums.
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, EOFError, NotImplementedError, RuntimeError, ValueError):
        return False


def _layer_state(checkpoint: dict[str, Any]) -> State:
    return {
        name.removeprefix(LAYER_PREFIX): value
        for name, value in checkpoint["state_dict"].items()
        if isinstance(name, str) and name.startswith(LAYER_PREFIX)
    }


def _read_safetensors(path: Path) -> tuple[Any, State]:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            text = (file.metadata() or {}).get(RECORD_KEY)
            if text is None:
                raise ValueError(_foreign(path))
            state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        return json.loads(text), state
    except (safetensors.SafetensorError, json.JSONDecodeError) as error:
        with path.open("rb") as raw:
            is_pickle = raw.read(2) in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
            is_pickle = is_pickle and raw.read(7)[-1:] != b"{"
        if is_pickle:
            raise ValueError(
                f"{path} is a pickle, which could run code and is never loaded"
            ) from None
        raise ValueError(f"{path} is truncated, damaged or not a checkpoint ({error})") from None


def _options(record: Any, path: Path) -> dict[str, Any]:
    version = check_format_version(record, path, FORMAT_VERSION)
    for later in range(version + 1, FORMAT_VERSION + 1):
        record = record | _ADDED_IN[later]
    try:
        check_range(record.get("training_range"))
        return check_options(**{name: record.get(name) for name in LAYER_OPTIONS})
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _check_state(state: Mapping[str, Any], owner: str) -> None:
    if not state:
        raise ValueError(f"{owner} holds no weights")
    for name, value in state.items():
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            raise ValueError(f"{owner} holds {name!r}, which is not a real tensor")
        if not value.double().isfinite().all():
            raise ValueError(f"{owner} holds non-finite weights in {name!r}")


def _foreign(path: Path) -> str:
    return f"{path} was written by neither save_pretrained nor ucn-train"
