"""The precoders by the names that the commands use."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ucn_torch._support.checks import check_choice
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.custom import CustomPrecoder
from ucn_torch.precoders.gradient import GDPrecoder, NAGDPrecoder, RCGPrecoder
from ucn_torch.precoders.linear import MRTPrecoder, RZFPrecoder
from ucn_torch.precoders.max_min import MaxMinPrecoder
from ucn_torch.precoders.partial_mmse import LPMMSEPrecoder, PMMSEPrecoder
from ucn_torch.precoders.symplectic import SymplecticPrecoder
from ucn_torch.precoders.unrolled import UnrolledPrecoder
from ucn_torch.precoders.wmmse import WMMSEPrecoder


def _unrolled(*, checkpoint: str = "uma-curvature-10", starts: int = 1, seed: int = 0) -> Precoder:
    return UnrolledPrecoder.from_pretrained(checkpoint, starts=starts, seed=seed)


_BUILDERS: dict[str, Callable[..., Precoder]] = {
    "symplectic": partial(SymplecticPrecoder, full_power=True),
    "symplectic_curvature": partial(SymplecticPrecoder, mass="curvature"),
    "unrolled": _unrolled,
    "wmmse": WMMSEPrecoder,
    "rzf": RZFPrecoder,
    "mrt": MRTPrecoder,
    "p_mmse": PMMSEPrecoder,
    "lp_mmse": LPMMSEPrecoder,
    "max_min": MaxMinPrecoder,
    "gd": GDPrecoder,
    "nagd": NAGDPrecoder,
    "rcg": RCGPrecoder,
}


def method_names() -> list[str]:
    return [*_BUILDERS, "custom"]


def build_method(name: str, **options: Any) -> Precoder:
    """Return the layer that `method=name` runs, with `options` in place of its defaults."""
    if check_choice("method", name, method_names()) == "custom":
        return CustomPrecoder(**options)
    return build_checked(name, _BUILDERS[name], options)


def build_checked(
    name: str, build: Callable[..., Precoder], options: Mapping[str, Any]
) -> Precoder:
    """Return `build(**options)`, or say which option the method `name` does not have."""
    parameters = inspect.signature(build).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for option in options:
        if option not in known:
            offer = f"its options are {', '.join(known)}" if known else "it has none"
            raise ValueError(f"method {name} has no option {option}; {offer}")
    return build(**options)
