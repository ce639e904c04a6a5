"""Turns the files of a stock assessment into a scenario file.

`import_assessment` is the public entry point, which the command `limanda import` also calls. It reads the
assessment, works out its units, builds the scenario, checks that against the assessment's own totals, and
writes the file. The other modules of this folder each do one of those steps.
"""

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


# A missing or impossible value becomes NaN without a warning, and is refused later if it is needed.
@np.errstate(all="ignore")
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
    """Write a commented scenario file from a stock assessment, and return a report of the import.

    The scenario starts after the last assessed year, and runs for 20 years at the recent fishing
    mortality (F). Nothing is written unless the spawning stock biomass (SSB) and catch that follow from
    the tables agree with any totals that the assessment has.

    Parameters
    ----------
    path
        The assessment's file or folder. Its format is recognised from its content.
    out
        The TOML file to write, which must not exist yet.
    from_year
        An assessed year in which to start instead. The run replays the assessed F, biology and recruits
        from 1 January of that year.
    average_years
        How many of the last assessed years are averaged for the future biology, selectivity and F.
        The default is 3.
    fbar_ages
        The first and last ages of the mean F (Fbar). The default is the source's own ages, or else the
        ages where F is at least half its highest.
    recruitment
        The model of future recruitment: "geometric-mean" (the default), "resampled", "beverton-holt" or
        "ricker".
    plus_group
        Whether the last age is a plus group. By default it is, unless the source or its numbers say not.
    files
        The file to read for each kind of table, such as `{"maturity": "mo.dat"}`. The file name "none"
        means to go without that kind.
    values
        One value, or one for each age, to use in all years for a kind of table, such as
        `{"natural-mortality": 0.2}`.
    units
        The units of "numbers" ("fish", "thousands" or "millions"), "weights" ("g", "kg", "lb" or "t") and
        "totals" ("kg", "t" or "kt"). One kind of weight or total may have a unit of its own, and a kind of
        proportion may be in "percent".
    tolerance
        The largest relative gap to accept between the computed SSB or catch and the source's own.
        The default of 0.01 is 1%.
    stock
        The stock's name in the scenario, which also chooses the stock if a file holds several. The default
        is the name of `out`, without its suffix.
    sheet
        The sheet to read from a workbook.
    decimal
        The decimal mark of the tables, "." or ",", if they leave it in doubt.

    Returns
    -------
    str
        What was found, assumed and checked. The same text heads the scenario file.
    """
    require_decimal_mark(decimal)
    with errors_under_key("tolerance"):
        tolerance = NumberInRange(0)(tolerance)
    options = ImportOptions(
        reader=CandidateReader(decimal, sheet),
        stock=stock,
        files={TableKind.from_name(kind): file for kind, file in (files or {}).items()},
        values={TableKind.from_name(kind): value for kind, value in (values or {}).items()},
    )
    given_units = read_units(units or {})
    source = read_assessment(Path(path).expanduser(), options).with_units(given_units)
    source, units_note = resolve_units(source)
    history = AssessmentHistory(source)

    projection = source.projection
    if projection:
        _reject_history_options(from_year=from_year, average_years=average_years, recruitment=recruitment)
    averaged_years = history.years[-1:] if projection else _choose_averaged_years(history, average_years)
    builder = ScenarioBuilder(
        history=history,
        stock=stock or re.sub(r"[^\w-]+", "-", Path(out).stem),
        replayed_years=history.years if projection else _choose_replayed_years(history, from_year),
        averaged_years=averaged_years,
        fbar_ages=choose_fbar_ages(history, averaged_years, fbar_ages),
        plus_group=history.has_plus_group if plus_group is None else plus_group,
        recruitment=recruitment or "geometric-mean",
    )
    scenario_keys = builder.build()

    check_lines = [] if projection else check_against_source(history, tolerance)
    with errors_under_key(f"{path} gives a scenario that cannot run, at"):
        Scenario.read(tomllib.loads(as_toml(scenario_keys, heading="")))
    replay_note = None
    if projection:
        scenario_keys = with_harvests(scenario_keys, builder, projection)
        check_lines = check_projection(scenario_keys, history, tolerance)
    elif builder.replayed_years:
        replay_note = check_replay(scenario_keys, history, builder.replayed_years)

    report = format_import_report(builder, units_note, check_lines, replay_note)
    write_new_file(Path(out), as_toml(scenario_keys, heading=report))
    return report


def _choose_averaged_years(history: AssessmentHistory, count: int | None) -> range:
    """Return the last `count` assessed years, whose means are used for the future."""
    if count is None:
        return history.years[-DEFAULT_AVERAGE_YEARS:]
    with errors_under_key("average_years"):
        valid_count = NumberInRange(1, len(history.years), is_integer=True)(count)
    return history.years[-valid_count:]


def _choose_replayed_years(history: AssessmentHistory, from_year: int | None) -> range:
    """Return the years in which the run follows the assessed F.

    The run starts at the range's start even if the range is empty. `from_year` may be the year after the
    last catch, if a survey gave numbers for that year. That year is then replayed only if it has an F.
    """
    years = history.years
    no_replay = history.next_year[:0]
    if from_year is None:
        return no_replay
    latest_start = years[-1] + 1 if history.has_next_year_numbers else years[-1]
    with errors_under_key("from_year"):
        first = NumberInRange(years[0], latest_start, is_integer=True)(from_year)
    if first in years:
        return range(first, years.stop)
    f = history.fishing_mortality(history.next_year)
    return history.next_year if (f >= 0).all() and f.any() else no_replay


def _reject_history_options(**options: object) -> None:
    """Raise an error if any of these options was given, since they do not apply to a projection."""
    given = [name for name, value in options.items() if value is not None]
    if given:
        raise SettingError("needs a history, and AGEPRO's input is a projection", given[0])
