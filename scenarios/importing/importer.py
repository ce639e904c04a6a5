"""From an assessment's files to a scenario's."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.numbers import NumberInRange
from limanda.scenarios.files.tables import require_decimal_mark
from limanda.scenarios.importing.builder import ScenarioBuilder
from limanda.scenarios.importing.check import (
    DEFAULT_TOLERANCE,
    check_against_source,
    check_projection,
    check_replay,
)
from limanda.scenarios.importing.formats.table_sources import CandidateReader
from limanda.scenarios.importing.history import AssessmentHistory, choose_fbar_ages
from limanda.scenarios.importing.projections import with_harvests
from limanda.scenarios.importing.recognise import read_assessment
from limanda.scenarios.importing.report import format_import_report
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.scenarios.importing.toml_writer import as_toml
from limanda.scenarios.importing.units import read_units, resolve_units
from limanda.scenarios.importing.user_inputs import ImportOptions
from limanda.scenarios.scenario import Scenario
from limanda.sim.files import write_new_file

DEFAULT_AVERAGE_YEARS = 3


@np.errstate(all="ignore")  # What is missing or cannot be becomes NaN, and is refused if it is needed.
def import_assessment(
    path: str | Path,
    out: str | Path,
    *,
    from_year: int | None = None,
    average_years: int | None = None,
    fbar_ages: tuple[int, int] | None = None,
    recruitment: str | None = None,
    plus_group: bool | None = None,
    files: Mapping[str, str | Path] | None = None,
    values: Mapping[str, float | Sequence[float]] | None = None,
    units: Mapping[str, str] | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    stock: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> str:
    """Write a commented scenario file from an assessment, and give what was found, assumed and checked.

    `path` is a file or a folder, whose format is recognised. `from_year` replays history from an assessed
    year. After the last, the means of 3 `average_years` hold, and `recruitment` is the "geometric-mean",
    unless it is "resampled", "beverton-holt" or "ricker". `files` and `values` supply tables by kind, and
    `units` are for "numbers", "weights" and "totals". Spawning biomass and catch must be the source's own
    within `tolerance`.
    """
    require_decimal_mark(decimal)
    with errors_under_key("tolerance"):
        tolerance = NumberInRange(0)(tolerance)
    request = ImportOptions(
        reader=CandidateReader(decimal, sheet),
        stock=stock,
        files={TableKind.from_name(kind): file for kind, file in (files or {}).items()},
        values={TableKind.from_name(kind): value for kind, value in (values or {}).items()},
    )
    given_units = read_units(units or {})
    source, of_units = resolve_units(
        read_assessment(Path(path).expanduser(), request).with_units(given_units)
    )
    history, projection = AssessmentHistory(source), source.projection
    if projection:
        _reject_history_options(from_year=from_year, average_years=average_years, recruitment=recruitment)
    averaged = history.years[-1:] if projection else _choose_averaged_years(history, average_years)
    builder = ScenarioBuilder(
        history=history,
        stock=stock or re.sub(r"[^\w-]+", "-", Path(out).stem),
        replayed_years=history.years if projection else _choose_replayed_years(history, from_year),
        averaged_years=averaged,
        fbar_ages=choose_fbar_ages(history, averaged, fbar_ages),
        plus_group=history.has_plus_group if plus_group is None else plus_group,
        recruitment=recruitment or "geometric-mean",
    )
    table, replayed = builder.build(), None
    checked = [] if projection else check_against_source(history, tolerance)
    with errors_under_key(f"{path} gives a scenario that cannot run, at"):
        Scenario.read(tomllib.loads(as_toml(table, "")))
    if projection:
        table = with_harvests(table, builder, projection)
        checked = check_projection(table, history, tolerance)
    elif builder.replayed_years:
        replayed = check_replay(table, history, builder.replayed_years)
    report = format_import_report(builder, of_units, checked, replayed)
    write_new_file(Path(out), as_toml(table, report))
    return report


def _choose_averaged_years(history: AssessmentHistory, count: int | None) -> range:
    with errors_under_key("average_years"):
        return history.years[
            -(
                DEFAULT_AVERAGE_YEARS
                if count is None
                else NumberInRange(1, len(history.years), is_integer=True)(count)
            ) :
        ]


def _choose_replayed_years(history: AssessmentHistory, from_year: int | None) -> range:
    """A last year that has a survey and no catch can be started from too, with its F if it has one."""
    years = history.years
    if from_year is None:
        return history.next_year[:0]
    with errors_under_key("from_year"):
        first = NumberInRange(years[0], years[-1] + history.has_next_year_numbers, is_integer=True)(from_year)
    if first in years:
        return range(first, years.stop)
    return history.next_year[
        : bool(
            (history.fishing_mortality(history.next_year) >= 0).all()
            and history.fishing_mortality(history.next_year).any()
        )
    ]


def _reject_history_options(**options: object) -> None:
    for name in (each for each, value in options.items() if value is not None):
        raise SettingError("needs a history, and AGEPRO's input is a projection", name)
