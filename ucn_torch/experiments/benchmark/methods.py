"""The layers that a benchmark compares, by name."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ucn_torch.precoders.base import Precoder, Solution
from ucn_torch.precoders.checkpoints import shipped_names
from ucn_torch.precoders.registry import DEFAULT_METHOD, METHODS, PAPER_METHOD, build_method
from ucn_torch.problem import Problem

_FAIR = "fair"


class _Fair(Precoder):
    """`method=fair`: it designs for proportional fairness, whatever the benchmark scores by."""

    def __init__(self, layer: Precoder) -> None:
        super().__init__()
        self.layer, self.iterations = layer, layer.iterations

    def solve(self, problem: Problem, **options: Any) -> Solution:
        return self.layer.solve(problem.replace(objective="proportional_fair"), **options)


def all_names(*, cell_free: bool = False) -> list[str]:
    """Return what `methods=all` stands for: each scenario has its own models and baselines."""
    scenario = "cellfree-" if cell_free else "uma-"
    shipped = [name for name in shipped_names() if name.startswith(scenario)]
    wanted = ("always", "cell_free") if cell_free else ("always",)
    methods = [name for name, method in METHODS.items() if method.benchmarked in wanted]
    return list(dict.fromkeys([DEFAULT_METHOD, PAPER_METHOD, *shipped, *methods]))


def build_methods(names: Sequence[str], options: Any) -> dict[str, Precoder]:
    """Return a layer for each name, with the `options` that are given under that name."""
    if not isinstance(options, Mapping):
        raise TypeError("options are set as +options.METHOD.OPTION=VALUE")
    for name, values in options.items():
        if name not in (*_known_names(), *names):
            raise ValueError(
                f"options.{name} names no method; they are {', '.join(_known_names())}"
            )
        if not isinstance(values, Mapping):
            raise TypeError(f"options of {name} are set as +options.{name}.OPTION=VALUE")
    return {name: _build(name, options.get(name, {})) for name in names}


def build_chosen(method: Mapping[str, Any]) -> tuple[str, Precoder]:
    """Return the name and layer of `method=...`, the group that `ucn-run` takes."""
    layer = build_method(**method)
    return str(method.get("target") or method.get("checkpoint") or method["name"]), layer


def _known_names() -> list[str]:
    return [*METHODS, _FAIR, "custom", *shipped_names()]


def _build(name: str, options: Mapping[str, Any]) -> Precoder:
    if name == _FAIR:
        return _Fair(build_method(DEFAULT_METHOD, **options))
    if name in (*METHODS, "custom"):
        return build_method(name, **options)
    if "target" in options:
        return build_method("custom", **options)
    if name in shipped_names() or Path(name).expanduser().is_file():
        return build_method("unrolled", checkpoint=name, **options)
    raise ValueError(
        f"methods must be among {', '.join(_known_names())}, or files of weights; got {name!r}. "
        "Add your own code as method=custom method.target=mine.Matched"
    )
