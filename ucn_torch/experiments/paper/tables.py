"""The numbers of a reproduction, as CSV and as Markdown."""

from collections.abc import Iterable, Mapping, Sequence

from ucn_torch.experiments.paper import claims
from ucn_torch.experiments.paper.claims import Claim, is_near, percent
from ucn_torch.experiments.paper.figures import Chart
from ucn_torch.experiments.paper.plan import PaperSettings
from ucn_torch.experiments.paper.readings import Headline, Reading
from ucn_torch.experiments.tables import Table

_STATED = (claims.OVER_WMMSE, claims.RANDOM_OVER_WMMSE, claims.OVER_CELLULAR, claims.OVER_CLUSTERED)


def numbers(values: Iterable[float]) -> list[str]:
    return [f"{value:.7g}" for value in values]


def _drop_columns(drops: int) -> list[str]:
    return [f"drop_{index}" for index in range(drops)]


def chart_table(chart: Chart) -> Table:
    header = ["panel", "curve", chart.x_name, "mean", "min", "max"]
    rows = [
        [curve.panel, curve.label, *numbers([x, rates.mean(), rates.min(), rates.max(), *rates])]
        for curve in chart.curves
        for x, rates in zip(curve.x, curve.rates.T, strict=True)
    ]
    return Table(header + _drop_columns(len(chart.curves[0].rates)), rows)


def claims_table(by_figure: Mapping[str, Sequence[Claim]]) -> Table:
    rows = [
        [f"`{name}`" if index == 0 else "", claim.statement, claim.paper, claim.ours, claim.holds]
        for name, listed in by_figure.items()
        for index, claim in enumerate(listed)
    ]
    return Table(["Figure", "Claim", "Paper", "Ours", "Holds"], rows)


def claims_by_drop(by_figure: Mapping[str, Sequence[Claim]], drops: int) -> Table:
    rows = [
        [name, c.statement, c.paper, c.holds, *numbers([c.values.mean(), *c.values])]
        for name, listed in by_figure.items()
        for c in listed
    ]
    return Table(["figure", "claim", "paper", "holds", "mean", *_drop_columns(drops)], rows)


def readings_table(settings: PaperSettings, study: Mapping[Reading, Headline]) -> Table:
    """One row per reading. A figure that agrees with the paper's is bold."""
    size, full = settings.cluster_size, settings.stations
    header = ["Reading", "RZF", "WMMSE", "Symplectic", "Over WMMSE", "The same, random start"]
    header += [f"Size {size} over 1", f"{full} over {size}", f"{size} over WMMSE at {full}"]
    rows = [["The paper", "", "", "", *map(percent, _STATED), "above 0"]]
    for reading, headline in study.items():
        gains = [float(values.mean()) for values in headline.gains()]
        agree = [*map(is_near, gains, _STATED), gains[-1] > 0]
        cells = [
            f"**{percent(value)}**" if agrees else percent(value)
            for value, agrees in zip(gains, agree, strict=True)
        ]
        rows.append([reading.label, *(f"{rates.mean():.1f}" for rates in headline[:3]), *cells])
    return Table(header, rows)


def readings_by_drop(study: Mapping[Reading, Headline]) -> Table:
    rows = [
        [reading.label, str(index), *numbers(rates)]
        for reading, headline in study.items()
        for index, rates in enumerate(zip(*headline, strict=True))
    ]
    return Table(["reading", "drop", *Headline._fields], rows)
