"""The layers that a benchmark compares, by name."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ucn_torch.benchmark.autograd import AdamPrecoder, LBFGSPrecoder
from ucn_torch.methods import build_checked, build_method
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.checkpoints import shipped_names

DEFAULT_METHOD = "symplectic_curvature"
PAPER_METHOD = "symplectic"
YARDSTICK = "wmmse"

_AUTOGRAD = {"adam": AdamPrecoder, "lbfgs": LBFGSPrecoder}
_BASELINES = (YARDSTICK, "rcg", "nagd", "gd", *_AUTOGRAD, "rzf", "mrt")
_METHODS = (DEFAULT_METHOD, PAPER_METHOD, *_BASELINES)


def all_names() -> list[str]:
    return [DEFAULT_METHOD, PAPER_METHOD, *shipped_names(), *_BASELINES]


def build_contenders(names: Sequence[str], options: Any) -> dict[str, Precoder]:
    """Return a layer for each name, with the `options` that are given under that name."""
    if not isinstance(options, Mapping):
        raise TypeError("options are set as +options.METHOD.OPTION=VALUE")
    for name, values in options.items():
        if name not in (*all_names(), *names):
            raise ValueError(f"options.{name} names no method; they are {', '.join(all_names())}")
        if not isinstance(values, Mapping):
            raise TypeError(f"options of {name} are set as +options.{name}.OPTION=VALUE")
    return {name: _build(name, options.get(name, {})) for name in names}


def _build(name: str, options: Mapping[str, Any]) -> Precoder:
    if name in _AUTOGRAD:
        return build_checked(name, _AUTOGRAD[name], options)
    if name in (*_METHODS, "unrolled"):
        return build_method(name, **options)
    if name in shipped_names() or Path(name).expanduser().is_file():
        return build_method("unrolled", checkpoint=name, **options)
    raise ValueError(f"methods must be among {', '.join(all_names())}, or files; got {name!r}")
