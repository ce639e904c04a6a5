"""Finds the latest logged value of each quantity on a date, for `FisheryLog.state_on`.

A log holds events, and no snapshots of the fishery. So the state on a date is put together from the latest
event of each kind: SSB from the last spawning, an index from the last survey, and so on. `_STATE_SOURCES`
says which kinds of event give which quantities. A log with less detail gives fewer quantities.
"""

from typing import NamedTuple

import polars as pl

from limanda import entities as kinds
from limanda.sim import Event, Log
from limanda.sim.log.filters import TimeRange
from limanda.sim.log.log import events_of, has_event_kind, load_into_memory, select_event_kinds

_SCHEMA = {
    "replicate": pl.Int64,
    "entity": pl.String,
    "what": pl.String,
    "area": pl.String,
    "value": pl.Float64,
    "setting": pl.String,
    "as_of": pl.Date,
    "id": pl.Int64,
}
"""The columns of the table that `state_on` returns."""
_GROUPING_COLUMNS = ("replicate", "kind", "entity", "area", "stock", "key")
"""The columns that say what an event is about. Among events that agree in these, only the latest matters."""
_TIME = pl.col("time")
_YEAR = pl.col("year")


class _StateSource(NamedTuple):
    """A kind of event, and the quantities that its latest occurrence gives to the state."""

    event: type[Event]
    field_by_quantity: dict[str, str]
    """The event's field for each quantity, by the name that the quantity has in the column `what`."""
    by_area: bool = False
    """Whether each area has a value of its own."""


_STATE_SOURCES = (
    _StateSource(kinds.YearEnded, {f"last year's {name}": name for name in ("landings", "discards", "fbar")}),
    _StateSource(kinds.Recruited, {"recruits": "recruits"}),
    _StateSource(kinds.Spawned, {"ssb": "ssb"}),
    _StateSource(kinds.Grew, {"biomass": "biomass"}),
    _StateSource(kinds.Moved, {"biomass": "biomass"}, by_area=True),
    _StateSource(kinds.Mapped, {"biomass": "biomass"}, by_area=True),
    _StateSource(kinds.EffortSet, {"effort": "effort"}),
    _StateSource(kinds.SeasonBegan, {"seasonal rate": "rate"}),
    _StateSource(kinds.Allocated, {"share of effort": "share"}, by_area=True),
    _StateSource(kinds.Surveyed, {"index": "index", "estimated ssb": "ssb"}),
    _StateSource(kinds.Assessed, {f"estimated {name}": name for name in ("biomass", "ssb", "fbar")}),
    _StateSource(
        kinds.RuleApplied,
        {"advised tonnes": "advice", "decided tonnes": "tonnes", "decided effort": "effort"},
    ),
)
_VALUE_COLUMNS = {"id", "time", "date", "year", "setting"}.union(
    *(source.field_by_quantity.values() for source in _STATE_SOURCES)
)
"""The columns that are read from the latest events."""


def state_on(log: Log, period: TimeRange) -> pl.DataFrame:
    """List the latest value of each quantity that was logged before the end of a period.

    `FisheryLog.state_on` describes the columns.
    """
    year = int(period.start)
    is_past = period.stop > _TIME

    def keep_latest(events: pl.LazyFrame) -> pl.LazyFrame:
        """Keep the latest past event about each thing, and the stocks' totals for this year.

        Those totals are logged only when the year ends, but they have the biomass on 1 January.
        """
        schema = events.collect_schema()
        keys = [name for name in schema if name in _GROUPING_COLUMNS]
        value_columns = [name for name in schema if name in _VALUE_COLUMNS]
        is_this_years_total = (pl.col("kind") == "year_ended") & (year + 1 == _TIME)
        latest = (
            events.filter(is_past | is_this_years_total)
            .group_by(*keys, is_past=is_past)
            .agg(pl.last(*value_columns))
        )
        # The empty frame puts back the columns that were not read, as nulls.
        return pl.concat([events.clear(), latest.drop("is_past")], how="diagonal")

    event_types = [kinds.Fished, kinds.SettingChanged, *(source.event for source in _STATE_SOURCES)]
    latest_log = load_into_memory(select_event_kinds(log, event_types), keep_latest)

    def past_events(event: type[Event]) -> pl.LazyFrame:
        return events_of(latest_log, event).filter(is_past).with_columns(as_of="date")

    this_years_totals = events_of(latest_log, kinds.YearEnded).filter(year == _YEAR)
    new_year = this_years_totals.with_columns(as_of=pl.date(_YEAR, 1, 1))
    frames = [_latest_quantities(new_year, {"biomass": "biomass"}, [])]
    if not has_event_kind(latest_log, kinds.Spawned):
        # The yearly totals do not say when the stock spawned, so this year's SSB may still lie ahead.
        frames.append(_latest_quantities(past_events(kinds.YearEnded), {"last year's ssb": "ssb"}, []))

    for source in _STATE_SOURCES:
        if has_event_kind(latest_log, source.event):
            keys = ["area"] if source.by_area else []
            frames.append(_latest_quantities(past_events(source.event), source.field_by_quantity, keys))

    # A fleet's effort is repeated for each stock that it catches, so it is summed over areas only.
    fished_last_year = past_events(kinds.Fished).filter(year == _TIME)
    effort_by_stock = fished_last_year.group_by("replicate", "entity", "stock").agg(
        pl.col("id", "as_of").max(), pl.sum("effort")
    )
    frames.append(_latest_quantities(effort_by_stock, {"last year's effort": "effort"}, []))

    setting_changes = past_events(kinds.SettingChanged).select(
        "replicate", "entity", "setting", "as_of", "id", what="key"
    )
    frames.append(_latest_events(setting_changes, ["what"]).collect(engine="streaming"))

    # Several kinds of event may give the same quantity, such as biomass. The most recent value counts.
    values = pl.concat([pl.DataFrame(schema=_SCHEMA), *frames], how="diagonal")
    oldest_first = values.sort("as_of", maintain_order=True)
    latest = oldest_first.unique(["replicate", "entity", "what", "area"], keep="last", maintain_order=True)
    return latest.sort("replicate", "entity", "what", "id")


def _latest_quantities(
    events: pl.LazyFrame, field_by_quantity: dict[str, str], keys: list[str]
) -> pl.DataFrame:
    """Turn the latest events into a row for each quantity that is not null, with its `what` and `value`."""
    index = ["replicate", "entity", *keys, "as_of", "id"]
    latest = _latest_events(events.select(*index, **field_by_quantity), keys).collect(engine="streaming")
    return latest.unpivot(index=index, variable_name="what").drop_nulls("value")


def _latest_events(events: pl.LazyFrame, keys: list[str]) -> pl.LazyFrame:
    """Keep the last event for each replicate, entity and combination of the columns `keys`."""
    last_ids = events.group_by("replicate", "entity", *keys).agg(pl.max("id"))
    return events.join(last_ids, on="id", how="semi")
