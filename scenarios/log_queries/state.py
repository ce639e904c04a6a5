"""How things stood on a date, as far as the log has it."""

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
_GROUPING_COLUMNS = ("replicate", "kind", "entity", "area", "stock", "key")
_TIME, _YEAR = pl.col("time"), pl.col("year")


class _StateSource(NamedTuple):
    event: type[Event]
    field_by_quantity: dict[str, str]
    """The field that has each."""
    by_area: bool = False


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
    *(each.field_by_quantity.values() for each in _STATE_SOURCES)
)


def state_on(log: Log, period: TimeRange) -> pl.DataFrame:
    def latest_alone(events: pl.LazyFrame) -> pl.LazyFrame:
        """This year's totals are logged later, and have its biomass on 1 January."""
        schema, is_past = events.collect_schema(), period.stop > _TIME
        is_this_year = (pl.col("kind") == "year_ended") & (int(period.start) + 1 == _TIME)
        keys, read = (
            [name for name in schema if name in some] for some in (_GROUPING_COLUMNS, _VALUE_COLUMNS)
        )
        recent = events.filter(is_past | is_this_year).group_by(*keys, is_past=is_past).agg(pl.last(*read))
        return pl.concat([events.clear(), recent.drop("is_past")], how="diagonal")

    def so_far(event: type[Event]) -> pl.LazyFrame:
        return events_of(log, event).filter(period.stop > _TIME).with_columns(as_of="date")

    log = load_into_memory(
        select_event_kinds(log, [kinds.Fished, kinds.SettingChanged, *(it.event for it in _STATE_SOURCES)]),
        latest_alone,
    )
    years = events_of(log, kinds.YearEnded).filter(int(period.start) == _YEAR)
    rows = [_latest_quantities(years.with_columns(as_of=pl.date(_YEAR, 1, 1)), {"biomass": "biomass"}, [])]
    if not has_event_kind(log, kinds.Spawned):  # The yearly totals do not say when in the year that was.
        rows += [_latest_quantities(so_far(kinds.YearEnded), {"last year's ssb": "ssb"}, [])]
    rows += [
        _latest_quantities(so_far(event), quantities, ["area"] * by_area)
        for event, quantities, by_area in _STATE_SOURCES
        if has_event_kind(log, event)
    ]
    efforts = so_far(kinds.Fished).filter(int(period.start) == _TIME)
    by_stock = efforts.group_by("replicate", "entity", "stock").agg(
        pl.col("id", "as_of").max(), pl.sum("effort")
    )
    rows += [_latest_quantities(by_stock, {"last year's effort": "effort"}, [])]
    settings = so_far(kinds.SettingChanged).select(
        "replicate", "entity", "setting", "as_of", "id", what="key"
    )
    rows += [_latest_events(settings, ["what"]).collect(engine="streaming")]
    found = pl.concat([pl.DataFrame(schema=_SCHEMA), *rows], how="diagonal").sort(
        "as_of", maintain_order=True
    )
    latest = found.unique(["replicate", "entity", "what", "area"], keep="last", maintain_order=True)
    return latest.sort("replicate", "entity", "what", "id")


def _latest_quantities(events: pl.LazyFrame, quantities: dict[str, str], keys: list[str]) -> pl.DataFrame:
    index = ["replicate", "entity", *keys, "as_of", "id"]
    latest = _latest_events(events.select(*index, **quantities), keys).collect(engine="streaming")
    return latest.unpivot(index=index, variable_name="what").drop_nulls("value")


def _latest_events(events: pl.LazyFrame, keys: list[str]) -> pl.LazyFrame:
    newest = events.group_by("replicate", "entity", *keys).agg(pl.max("id"))
    return events.join(newest, on="id", how="semi")
