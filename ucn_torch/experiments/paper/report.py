"""All that the chosen figures show."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ucn_torch._support.atomic import write_text
from ucn_torch.experiments.paper import claims, figures, tables
from ucn_torch.experiments.paper.claims import Claim
from ucn_torch.experiments.paper.figures import Chart
from ucn_torch.experiments.paper.plan import PaperSettings, Results
from ucn_torch.experiments.paper.plots import plot_chart
from ucn_torch.experiments.paper.readings import Headline, Reading, all_readings, readings

_ChartOf = Callable[[PaperSettings, Results], Chart]
_ClaimsOf = Callable[[PaperSettings, Results], Iterable[Claim]]
_PARTS: dict[str, tuple[_ChartOf, _ClaimsOf]] = {
    "power": (figures.power, claims.power),
    "convergence": (figures.convergence, claims.convergence),
    "steps": (figures.steps, claims.steps),
    "gradient_rzf": (figures.gradient("rzf"), claims.gradient_rzf),
    "gradient_random": (figures.gradient("random"), claims.gradient_random),
    "clusters": (figures.clusters, claims.clusters),
    "time": (figures.time, claims.time),
    "readings": (readings, claims.readings),
}
FIGURES = ("layout", *_PARTS)


class Report(NamedTuple):
    charts: dict[str, Chart]
    claims: dict[str, list[Claim]]
    study: dict[Reading, Headline]

    @staticmethod
    def of(names: Sequence[str], settings: PaperSettings, results: Results) -> "Report":
        report = Report({}, {}, {})
        for name, (chart_of, claims_of) in _PARTS.items():
            if name in names:
                report.charts[name] = chart_of(settings, results)
                report.claims[name] = list(claims_of(settings, results))
        if "readings" in names:
            for reading in all_readings(settings):
                report.study[reading] = Headline.of(settings, results, reading)
        return report

    def write(self, settings: PaperSettings, folder: Path) -> None:
        for name, chart in self.charts.items():
            plot_chart(name, chart, folder / name)
            tables.chart_table(chart).write_csv(folder / f"{name}.csv")
        if self.claims:
            write_text(folder / "claims.md", tables.claims_table(self.claims).markdown())
            tables.claims_by_drop(self.claims, settings.drops).write_csv(folder / "claims.csv")
        if self.study:
            write_text(folder / "study.md", tables.readings_table(settings, self.study).markdown())
            tables.readings_by_drop(self.study).write_csv(folder / "study.csv")
