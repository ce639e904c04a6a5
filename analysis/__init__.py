"""Tools that answer questions about scenarios and the results of their runs.

Start with `compare`, which runs scenarios side by side, and `write_report`, which puts results in one page.

- `advice` has catch options, an assessment of a user's data, and the searches `tune` and `optimise`.
- `equilibria` has yield per recruit and reference points, and `lengths` has mortality from length samples.
- `logs` audits and compares the logs of runs, and `fit` fits a parameter to observations.
- `plots` and `report` draw results, with data from `chart_data`.
- `papers` reproduces published results.
"""

from limanda.analysis.advice.catch_options import catch_options
from limanda.analysis.advice.optimising import optimise
from limanda.analysis.advice.production import assess
from limanda.analysis.advice.search_result import Search
from limanda.analysis.advice.tuning import tune
from limanda.analysis.comparison import Comparison, compare, open_comparison
from limanda.analysis.equilibria.mesh import effort_split, estimate_catchability, mesh_assessment
from limanda.analysis.equilibria.monte_carlo import monte_carlo
from limanda.analysis.equilibria.per_recruit import PerRecruit
from limanda.analysis.equilibria.reference_points import reference_points, yield_curve
from limanda.analysis.fit import fit_parameter, scan_parameter, variance_explained
from limanda.analysis.lengths.changes import mortality_changes
from limanda.analysis.lengths.mortality import (
    closed_area_bound,
    length_mortality,
    period_means,
    smooth_forward,
)
from limanda.analysis.logs.audit import audit
from limanda.analysis.logs.difference import first_difference
from limanda.analysis.logs.life_history import life_history
from limanda.analysis.papers.reproduction import reproduce
from limanda.analysis.plots.estimates import plot_estimates, plot_fit
from limanda.analysis.plots.maps import animate_map, plot_map
from limanda.analysis.plots.series import plot_overview, plot_series
from limanda.analysis.plots.status import plot_kobe, plot_tradeoffs, plot_yield
from limanda.analysis.plots.structure import plot_cohorts, plot_effort, plot_sizes
from limanda.analysis.plots.timeline import plot_timeline
from limanda.analysis.report.page import write_report

__all__ = [
    "Comparison",
    "PerRecruit",
    "Search",
    "animate_map",
    "assess",
    "audit",
    "catch_options",
    "closed_area_bound",
    "compare",
    "effort_split",
    "estimate_catchability",
    "first_difference",
    "fit_parameter",
    "length_mortality",
    "life_history",
    "mesh_assessment",
    "monte_carlo",
    "mortality_changes",
    "open_comparison",
    "optimise",
    "period_means",
    "plot_cohorts",
    "plot_effort",
    "plot_estimates",
    "plot_fit",
    "plot_kobe",
    "plot_map",
    "plot_overview",
    "plot_series",
    "plot_sizes",
    "plot_timeline",
    "plot_tradeoffs",
    "plot_yield",
    "reference_points",
    "reproduce",
    "scan_parameter",
    "smooth_forward",
    "tune",
    "variance_explained",
    "write_report",
    "yield_curve",
]
