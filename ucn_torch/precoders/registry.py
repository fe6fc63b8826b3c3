"""The one list of methods, which the commands, the plots and the property tests read.

A new method needs its layer, a line in `METHODS`, and its options in `conf/method/`.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ucn_torch._support.checks import check_choice
from ucn_torch.precoders.base import Precoder
from ucn_torch.precoders.custom import CustomPrecoder
from ucn_torch.precoders.gradient import GDPrecoder, NAGDPrecoder, RCGPrecoder
from ucn_torch.precoders.linear import MRTPrecoder, RZFPrecoder
from ucn_torch.precoders.max_min import MaxMinPrecoder
from ucn_torch.precoders.min_power import MinPowerPrecoder
from ucn_torch.precoders.partial_mmse import LPMMSEPrecoder, PMMSEPrecoder
from ucn_torch.precoders.symplectic import SymplecticPrecoder
from ucn_torch.precoders.torch_optimisers import AdamPrecoder, LBFGSPrecoder
from ucn_torch.precoders.unrolled import UnrolledPrecoder
from ucn_torch.precoders.wmmse import WMMSEPrecoder

DEFAULT_METHOD = "symplectic_curvature"
PAPER_METHOD = "symplectic"
REFERENCE_METHOD = "wmmse"


class Method(NamedTuple):
    """A method of the commands. The fields of a problem that it takes are its layer's `_supported`.

    Attributes:
        build: makes the layer from keyword options.
        label, colour, marker, dashes: how plots show it. No two share both colour and marker.
        benchmarked: where `methods=all` includes it: `always`, `cell_free` or `never`.
        history_of: what its `history` holds, if not the problem's objective.
    """

    build: Callable[..., Precoder]
    label: str
    colour: str
    marker: str
    dashes: int
    benchmarked: str = "always"
    history_of: str | None = None


def _unrolled(*, checkpoint: str = "uma-curvature-10", starts: int = 1, seed: int = 0) -> Precoder:
    return UnrolledPrecoder.from_pretrained(checkpoint, starts=starts, seed=seed)


_curvature = partial(SymplecticPrecoder, mass="curvature")
_paper = partial(SymplecticPrecoder, full_power=True)

# The colours are from Okabe and Ito's palette and Paul Tol's muted one.
METHODS = {
    DEFAULT_METHOD: Method(_curvature, "Symplectic, curvature mass", "#0072B2", "o", 0),
    PAPER_METHOD: Method(_paper, "Symplectic, identity mass", "#56B4E9", "s", 2),
    "unrolled": Method(_unrolled, "Unrolled", "#332288", "h", 1, "never"),
    REFERENCE_METHOD: Method(WMMSEPrecoder, "WMMSE", "#D55E00", "^", 1),
    "rcg": Method(RCGPrecoder, "Riemannian CG", "#009E73", "X", 2),
    "nagd": Method(NAGDPrecoder, "Nesterov's gradient", "#E69F00", "P", 4),
    "gd": Method(GDPrecoder, "Gradient descent", "#CC79A7", "v", 3),
    "adam": Method(AdamPrecoder, "Adam", "#999933", "<", 1),
    "lbfgs": Method(LBFGSPrecoder, "L-BFGS", "#44AA99", ">", 4),
    "rzf": Method(RZFPrecoder, "RZF", "#000000", "D", 3),
    "mrt": Method(MRTPrecoder, "MRT", "#808080", "v", 3),
    "p_mmse": Method(PMMSEPrecoder, "P-MMSE", "#009E73", "s", 2, "cell_free"),
    "lp_mmse": Method(LPMMSEPrecoder, "LP-MMSE", "#E69F00", "D", 3, "cell_free"),
    "max_min": Method(MaxMinPrecoder, "Max-min", "#882255", "p", 4, "never", "least_rate"),
    "min_power": Method(MinPowerPrecoder, "Minimum power", "#117733", "*", 1, "never", "power"),
}


def build_method(name: str, **options: Any) -> Precoder:
    """Return the layer that `method=name` runs, with `options` in place of its defaults."""
    if check_choice("method", name, [*METHODS, "custom"]) == "custom":
        return CustomPrecoder(**options)
    parameters = inspect.signature(METHODS[name].build).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for option in options:
        if option not in known:
            offer = f"its options are {', '.join(known)}" if known else "it has none"
            raise ValueError(f"method {name} has no option {option}; {offer}")
    return METHODS[name].build(**options)
