"""Pairs the event that began each restriction with the one that ended it."""

from collections.abc import Collection, Iterable, Sequence

import polars as pl

from limanda import entities as kinds
from limanda.entities import Fished
from limanda.entities.parameters.names import Areas
from limanda.sim import Event, InputError, Log
from limanda.sim.display import format_value
from limanda.sim.log.filters import ALL_TIME, TimeRange
from limanda.sim.log.log import events_of, load_into_memory, select_event_kinds

COLUMNS = ("replicate", "what", "fleet", "area", "stock", "since", "until", "reason", "cause")
_BEGINNINGS = (
    kinds.FleetStopped,
    kinds.AreaClosed,
    kinds.DiscardingBegan,
    kinds.LimitImposed,
    kinds.QuotaSet,
)
_OF_THE_TIMELINE = (kinds.RegulationBegan, kinds.RegulationEnded, kinds.SettingChanged)
_OF_A_QUOTA = (("of", "counts"), ("for", "fleets"), ("in", "areas"), ("in quarter", "quarter"))
_NAMES = ("what", "fleet", "area", "stock", "reason")
_ENTITY, _ID, _TIME, _DATE = pl.col("entity"), pl.col("id"), pl.col("time"), pl.col("date")


def spans(log: Log, period: TimeRange = ALL_TIME) -> pl.DataFrame:
    """`COLUMNS`, with `start` and `stop` as decimal years, the `regulation` that brought each about, and a
    listing of any `fleets` and `areas` that it is confined to. The log has all events of its replicates.

    What the timeline does to other settings than those of fleets and managers is there too, as a "change".
    """
    endings = select_event_kinds(log, (kinds.RestrictionLifted, kinds.QuotaSettled))
    ends = endings.scan().select(id="cause", stop=_TIME, until=_DATE).collect(engine="streaming").lazy()
    start, stop = period

    def not_over(events: pl.LazyFrame) -> pl.LazyFrame:
        so_far = events.filter(
            (stop > _TIME) | pl.col("kind").is_in(list(select_event_kinds(log, _OF_THE_TIMELINE).kinds))
        )
        return so_far.join(ends.filter(pl.col("stop") <= start), on="id", how="anti")

    own = load_into_memory(select_event_kinds(log, (*_BEGINNINGS, *_OF_THE_TIMELINE)), not_over)
    begun = _beginnings(own)
    if endings.kinds:
        on_fleets = begun.join(ends.join(begun, on="id", how="semi"), on="id", how="left")
    else:
        on_fleets = _ended_as_in_format_1(begun, log)
    each = [part.filter(_overlaps(period)).collect() for part in (on_fleets, _tie_ups(log), _settings(own))]
    found = (
        pl.concat(each, how="diagonal")
        .lazy()
        .join(_regulations(own), on="cause", how="left")
        .sort("id")
        .collect(engine="streaming")
    )
    fleets, areas = pl.coalesce("fleet", "fleets"), pl.coalesce("area", "areas")
    return found.with_columns(
        _reasons(found), since="date", start="time", cause="id", fleets=fleets, areas=areas
    ).select(*COLUMNS, "start", "stop", "regulation", "fleets", "areas")


def _beginnings(log: Log) -> pl.LazyFrame:
    """Where there is an `amount`, the reason is to follow it."""
    unit, reason = pl.col("unit"), pl.col("reason")
    terms = [pl.format(f" {word} {{}}", name) for word, name in _OF_A_QUOTA]
    quota = {
        "what": pl.lit("quota"),
        "stock": _ENTITY,
        "amount": pl.coalesce("tonnes", "numbers"),
        "reason": pl.concat_str(pl.lit(" "), unit.fill_null("t"), *terms, ignore_nulls=True),
        **{name: pl.col(name) for name in ("fleets", "areas")},
        **{name: pl.coalesce(name, _alone(pl.col(f"{name}s"))) for name in ("fleet", "area")},
    }
    limit = {
        "what": pl.col("restriction"),
        "amount": pl.col("amount"),
        "reason": pl.when(pl.col("amount").is_null())
        .then(reason)
        .otherwise(pl.concat_str(" " + unit, ": " + reason, ignore_nulls=True)),
    }
    return pl.concat(
        [
            _begun(log, kinds.FleetStopped, what=pl.lit("stop"), fleet=_ENTITY),
            _begun(log, kinds.AreaClosed, what=pl.lit("closure"), area=_ENTITY),
            _begun(log, kinds.DiscardingBegan, what=pl.lit("discarding"), fleet=_ENTITY),
            _begun(log, kinds.LimitImposed, fleet=_ENTITY, **limit),
            _begun(log, kinds.QuotaSet, **quota),
        ],
        how="diagonal",
    )


def _alone(listing: pl.Expr) -> pl.Expr:
    return pl.when(~listing.str.contains(", ", literal=True)).then(listing)


def _ended_as_in_format_1(begun: pl.LazyFrame, log: Log) -> pl.LazyFrame:
    """That has no event for the end of one restriction among several, so the first sign of it counts.

    A stop or closure that a script ended while another held is taken to last as long as that one.
    """

    def of(what: str) -> pl.LazyFrame:
        return begun.filter(what=what)

    quotas = events_of(log, kinds.QuotaSet).rename({"entity": "stock"})
    taken = events_of(log, kinds.QuotaExhausted).rename({"entity": "stock"})
    renewed = _until_next(taken, quotas, ["stock", "fleet", "area"]).select("stop", "until", cause=_ID)
    ended = events_of(log, kinds.RegulationEnded).select("cause", stop=_TIME, until=_DATE)
    signs = [
        _until_next(of("stop"), events_of(log, kinds.FleetResumed).with_columns(fleet=_ENTITY), ["fleet"]),
        _until_next(
            of("closure"), events_of(log, kinds.AreaOpened).with_columns(area=_ENTITY), ["fleet", "area"]
        ),
        _until_next(of("quota"), quotas, ["stock", "fleet", "area"]),
        begun.join(pl.concat([renewed, ended], how="diagonal"), on="cause", how="left"),
    ]
    return pl.concat(signs, how="diagonal").sort("stop", nulls_last=True).unique("id", keep="first")


def _tie_ups(log: Log) -> pl.LazyFrame:
    vessel, reason = pl.col("vessel"), pl.format("vessel {}: {}", "vessel", "reason")
    tied = _begun(log, kinds.VesselTiedUp, what=pl.lit("tie-up"), fleet=_ENTITY, reason=reason, vessel=vessel)
    untied = events_of(log, kinds.VesselUntied).with_columns(fleet=_ENTITY)
    return _until_next(tied, untied, ["fleet", "vessel"])


def _regulations(log: Log) -> pl.LazyFrame:
    return events_of(log, kinds.RegulationBegan).select(cause="id", regulation="description")


def _settings(log: Log) -> pl.LazyFrame:
    """One of the timeline's lasts until it ends, or until a later one gives its key a value for good."""
    key = pl.col("key")
    is_managed = key.str.contains(r"^(fleets|managers)\.")
    what = pl.when(is_managed).then(pl.lit("setting")).otherwise(pl.lit("change"))
    fleet = pl.when(key.str.starts_with("fleets.")).then(_ENTITY)
    changes = _begun(log, kinds.SettingChanged, what=what, fleet=fleet, key=key)
    begun = changes.join(_regulations(log), on="cause").with_columns(reason="regulation").drop("regulation")
    ended = events_of(log, kinds.RegulationEnded).filter(action="set").rename({"description": "reason"})
    regulated = _until_next(begun, ended, ["reason"])
    lasting = regulated.filter(pl.col("stop").is_null()).drop("stop", "until")
    replaced = _until_next(lasting, lasting.filter(pl.col("reason").str.starts_with("set ")), ["key"])
    return pl.concat([regulated.drop_nulls("stop"), replaced], how="diagonal")


def _begun(log: Log, event: type[Event], **columns: pl.Expr) -> pl.LazyFrame:
    events = events_of(log, event)
    own = events.collect_schema()
    names = {name: pl.col(name) if name in own else pl.lit(None, pl.String) for name in _NAMES}
    return events.select("id", "replicate", "time", "date", "cause", **names | columns)


def _until_next(begun: pl.LazyFrame, ends: pl.LazyFrame, keys: Sequence[str]) -> pl.LazyFrame:
    """Adds the `stop` and `until` of the first of some later events that agrees in some columns."""
    match = pl.concat_str(pl.col("replicate", *keys).cast(pl.String).fill_null(""), separator="\x1f").alias(
        "match"
    )
    later = ends.select(match, id=_ID - 1, stop=_TIME, until=_DATE).sort("id")
    return (
        begun.with_columns(match)
        .sort("id")
        .join_asof(later, on="id", by="match", strategy="forward", check_sortedness=False)
        .drop("match")
    )


def _overlaps(period: TimeRange) -> pl.Expr:
    start, stop = period
    return (stop > _TIME) & (pl.col("stop") > pl.max_horizontal(_TIME, start)).fill_null(True)


def _reasons(found: pl.DataFrame) -> pl.Expr:
    """With any amount, and for a quota the entry of the timeline that it comes from."""
    amounts = pl.Series(
        [None if each is None else format_value(each) for each in found["amount"]], dtype=pl.String
    )
    entry = pl.when(pl.col("what") == "quota").then("; the timeline has " + pl.col("regulation"))
    return pl.concat_str(pl.lit(amounts), "reason", entry, ignore_nulls=True).alias("reason")


_SCOPE = ("fleets", "areas", "stock")


def bearing_on(names: Sequence[str], spans: pl.DataFrame, whole: Log, areas: Areas) -> pl.DataFrame:
    """Those of some `spans` that hold for any of some entities.

    One that names no fleet, area or stock holds for all. A stock is bound through the fleets that catch it.
    """
    fished = events_of(whole, Fished).filter(replicate=whole.replicates[0])
    catches = fished.select("entity", "stock").unique().collect(engine="streaming").rows()
    pairs, places = [pair for pair in catches if set(pair) & set(names)], [it for it in names if it in areas]
    for name in set(names).difference(places, *catches):
        raise InputError(f"restrictions hold for a fleet, an area or a stock, and {name!r} is none of those")
    wanted = areas.mask(places)

    def bears(fleets: str | None, own_areas: str | None, stock: str | None) -> bool:
        if any(_named([fleet], fleets) and stock in (None, caught) for fleet, caught in pairs):
            return True
        return bool(places) and bool(wanted[areas.mask(_named(areas.place_names, own_areas))].any())

    scopes = spans.select(_SCOPE).unique()
    kept = scopes.filter(pl.Series([bears(*each) for each in scopes.iter_rows()], dtype=pl.Boolean))
    return spans.join(kept, on=_SCOPE, how="semi", nulls_equal=True, maintain_order="left")


def _named(names: Iterable[str], listing: str | None) -> Collection[str]:
    return [name for name in names if listing is None or f", {name}, " in f", {listing}, "]
