"""Pairs the event that began each restriction with the one that ended it."""

from collections.abc import Sequence

import polars as pl

from limanda import entities as kinds
from limanda.entities import Fished
from limanda.entities.parameters.names import Areas
from limanda.sim import Event, InputError, Log
from limanda.sim.display import format_value
from limanda.sim.log.filters import ALL_TIME, TimeRange
from limanda.sim.log.log import events_of, load_into_memory, select_event_kinds

RESTRICTION_COLUMNS = ("replicate", "what", "fleet", "area", "stock", "since", "until", "reason", "cause")
_RESTRICTION_START_EVENTS = (
    kinds.FleetStopped,
    kinds.AreaClosed,
    kinds.DiscardingBegan,
    kinds.LimitImposed,
    kinds.QuotaSet,
)
_TIMELINE_EVENTS = (kinds.RegulationBegan, kinds.RegulationEnded, kinds.SettingChanged)
_QUOTA_SCOPE_PHRASES = (("of", "counts"), ("for", "fleets"), ("in", "areas"), ("in quarter", "quarter"))
_TEXT_COLUMNS = ("what", "fleet", "area", "stock", "reason")
_ENTITY, _ID, _TIME, _DATE = pl.col("entity"), pl.col("id"), pl.col("time"), pl.col("date")


def find_restriction_spans(log: Log, period: TimeRange = ALL_TIME) -> pl.DataFrame:
    """A row for each restriction in force in a period, in a log that has all the events of its replicates.

    Beside `RESTRICTION_COLUMNS` it has `start` and `stop` in decimal years, the `regulation` behind it,
    lists of any `fleets` and `areas` that it is confined to, its `amount`, and its `logged_reason`, which is
    `reason` without the amount or vessel.

    What the timeline does to other settings than those of fleets and managers is there too, as a "change".
    """
    endings = select_event_kinds(log, (kinds.RestrictionLifted, kinds.QuotaSettled))
    ends = endings.scan().select(id="cause", stop=_TIME, until=_DATE).collect(engine="streaming").lazy()
    start, stop = period

    def not_over(events: pl.LazyFrame) -> pl.LazyFrame:
        so_far = events.filter(
            (stop > _TIME) | pl.col("kind").is_in(list(select_event_kinds(log, _TIMELINE_EVENTS).kinds))
        )
        return so_far.join(ends.filter(pl.col("stop") <= start), on="id", how="anti")

    own = load_into_memory(select_event_kinds(log, (*_RESTRICTION_START_EVENTS, *_TIMELINE_EVENTS)), not_over)
    begun = _restriction_starts(own)
    if endings.kinds:
        on_fleets = begun.join(ends.join(begun, on="id", how="semi"), on="id", how="left")
    else:
        on_fleets = _infer_ends_for_format_1(begun, log)
    each = [
        part.filter(_overlaps_period(period)).collect()
        for part in (on_fleets, _tie_up_spans(log), _setting_change_spans(own))
    ]
    found = (
        pl.concat(each, how="diagonal")
        .lazy()
        .join(_regulation_descriptions(own), on="cause", how="left")
        .sort("id")
        .collect(engine="streaming")
    )
    return found.select(
        *("replicate", "what", "fleet", "area", "stock", "until", "stop", "regulation", "amount"),
        _format_reasons(found),
        since="date",
        start="time",
        cause="id",
        logged_reason=pl.when(pl.col("what") != "quota").then(pl.coalesce("logged_reason", "reason")),
        fleets=_scope_as_list("fleet", "fleets"),
        areas=_scope_as_list("area", "areas"),
    )


def _restriction_starts(log: Log) -> pl.LazyFrame:
    """Where there is an `amount`, the reason is to follow it."""
    unit, reason = pl.col("unit"), pl.col("reason")
    terms = [pl.format(f" {word} {{}}", name) for word, name in _QUOTA_SCOPE_PHRASES]
    quota = {
        "what": pl.lit("quota"),
        "stock": _ENTITY,
        "amount": pl.coalesce("tonnes", "numbers"),
        "reason": pl.concat_str(pl.lit(" "), unit.fill_null("t"), *terms, ignore_nulls=True),
        **{name: pl.col(name) for name in ("fleets", "areas")},
        **{name: pl.coalesce(name, _single_name_or_null(f"{name}s")) for name in ("fleet", "area")},
    }
    limit = {
        "what": pl.col("restriction"),
        "amount": pl.col("amount"),
        "logged_reason": reason,
        "reason": pl.when(pl.col("amount").is_null())
        .then(reason)
        .otherwise(pl.concat_str(" " + unit, ": " + reason, ignore_nulls=True)),
    }
    return pl.concat(
        [
            _select_start_events(log, kinds.FleetStopped, what=pl.lit("stop"), fleet=_ENTITY),
            _select_start_events(log, kinds.AreaClosed, what=pl.lit("closure"), area=_ENTITY),
            _select_start_events(log, kinds.DiscardingBegan, what=pl.lit("discarding"), fleet=_ENTITY),
            _select_start_events(log, kinds.LimitImposed, fleet=_ENTITY, **limit),
            _select_start_events(log, kinds.QuotaSet, **quota),
        ],
        how="diagonal",
    )


def _split_listing(column: str) -> pl.Expr:
    """The list of the names in a field that `join_listing` has written."""
    names = pl.col(column).str.extract_all(r'"[^"]*"(?:, |$)|.+?(?:, |$)')
    return names.list.eval(pl.element().str.strip_suffix(", ").str.strip_chars('"'))


def _single_name_or_null(column: str) -> pl.Expr:
    names = _split_listing(column)
    return pl.when(names.list.len() == 1).then(names.list.first())


def _scope_as_list(one: str, listing: str) -> pl.Expr:
    """The fleets or areas that a restriction is confined to, or null for all."""
    return pl.when(pl.col(one).is_null()).then(_split_listing(listing)).otherwise(pl.concat_list(one))


def _infer_ends_for_format_1(begun: pl.LazyFrame, log: Log) -> pl.LazyFrame:
    """That has no event for the end of one restriction among several, so the first sign of it counts.

    A stop or closure that a script ended while another held is taken to last as long as that one.
    """

    def of(what: str) -> pl.LazyFrame:
        return begun.filter(what=what)

    quotas = events_of(log, kinds.QuotaSet).rename({"entity": "stock"})
    taken = events_of(log, kinds.QuotaExhausted).rename({"entity": "stock"})
    renewed = _join_next_end(taken, quotas, ["stock", "fleet", "area"]).select("stop", "until", cause=_ID)
    ended = events_of(log, kinds.RegulationEnded).select("cause", stop=_TIME, until=_DATE)
    signs = [
        _join_next_end(of("stop"), events_of(log, kinds.FleetResumed).with_columns(fleet=_ENTITY), ["fleet"]),
        _join_next_end(
            of("closure"), events_of(log, kinds.AreaOpened).with_columns(area=_ENTITY), ["fleet", "area"]
        ),
        _join_next_end(of("quota"), quotas, ["stock", "fleet", "area"]),
        begun.join(pl.concat([renewed, ended], how="diagonal"), on="cause", how="left"),
    ]
    return pl.concat(signs, how="diagonal").sort("stop", nulls_last=True).unique("id", keep="first")


def _tie_up_spans(log: Log) -> pl.LazyFrame:
    vessel, reason = pl.col("vessel"), pl.format("vessel {}: {}", "vessel", "reason")
    tied = _select_start_events(
        log,
        kinds.VesselTiedUp,
        what=pl.lit("tie-up"),
        fleet=_ENTITY,
        reason=reason,
        vessel=vessel,
        logged_reason=pl.col("reason"),
    )
    untied = events_of(log, kinds.VesselUntied).with_columns(fleet=_ENTITY)
    return _join_next_end(tied, untied, ["fleet", "vessel"])


def _regulation_descriptions(log: Log) -> pl.LazyFrame:
    return events_of(log, kinds.RegulationBegan).select(cause="id", regulation="description")


def _setting_change_spans(log: Log) -> pl.LazyFrame:
    """One of the timeline's lasts until it ends, or until a later one gives its key a value for good."""
    key = pl.col("key")
    is_managed = key.str.contains(r"^(fleets|managers)\.")
    what = pl.when(is_managed).then(pl.lit("setting")).otherwise(pl.lit("change"))
    fleet = pl.when(key.str.starts_with("fleets.")).then(_ENTITY)
    changes = _select_start_events(log, kinds.SettingChanged, what=what, fleet=fleet, key=key)
    begun = (
        changes.join(_regulation_descriptions(log), on="cause")
        .with_columns(reason="regulation")
        .drop("regulation")
    )
    ended = events_of(log, kinds.RegulationEnded).filter(action="set").rename({"description": "reason"})
    regulated = _join_next_end(begun, ended, ["reason"])
    lasting = regulated.filter(pl.col("stop").is_null()).drop("stop", "until")
    replaced = _join_next_end(lasting, lasting.filter(pl.col("reason").str.starts_with("set ")), ["key"])
    return pl.concat([regulated.drop_nulls("stop"), replaced], how="diagonal")


def _select_start_events(log: Log, event: type[Event], **columns: pl.Expr) -> pl.LazyFrame:
    events = events_of(log, event)
    own = events.collect_schema()
    names = {name: pl.col(name) if name in own else pl.lit(None, pl.String) for name in _TEXT_COLUMNS}
    return events.select("id", "replicate", "time", "date", "cause", **names | columns)


def _join_next_end(begun: pl.LazyFrame, ends: pl.LazyFrame, keys: Sequence[str]) -> pl.LazyFrame:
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


def _overlaps_period(period: TimeRange) -> pl.Expr:
    start, stop = period
    return (stop > _TIME) & (pl.col("stop") > pl.max_horizontal(_TIME, start)).fill_null(True)


def _format_reasons(found: pl.DataFrame) -> pl.Expr:
    """With any amount, and for a quota the entry of the timeline that it comes from."""
    amounts = pl.Series(
        [None if each is None else format_value(each) for each in found["amount"]], dtype=pl.String
    )
    entry = pl.when(pl.col("what") == "quota").then("; the timeline has " + pl.col("regulation"))
    return pl.concat_str(pl.lit(amounts), "reason", entry, ignore_nulls=True).alias("reason")


_SCOPE_COLUMNS = ("fleets", "areas", "stock")


def filter_spans_by_entity(
    names: Sequence[str], spans: pl.DataFrame, whole: Log, areas: Areas
) -> pl.DataFrame:
    """Those of some `spans` that hold for any of some entities.

    One that names no fleet, area or stock holds for all. A stock is bound through the fleets that catch it.
    """
    fished = events_of(whole, Fished).filter(replicate=whole.replicates[0])
    catches = fished.select("entity", "stock").unique().collect(engine="streaming").rows()
    pairs, places = [pair for pair in catches if set(pair) & set(names)], [it for it in names if it in areas]
    for name in set(names).difference(places, *catches):
        raise InputError(f"restrictions hold for a fleet, an area or a stock, and {name!r} is none of those")
    wanted = areas.mask(places)

    def bears(fleets: list[str] | None, own_areas: list[str] | None, stock: str | None) -> bool:
        if any((fleets is None or fleet in fleets) and stock in (None, caught) for fleet, caught in pairs):
            return True
        return bool(places) and bool(wanted[areas.mask(own_areas)].any())

    scopes = spans.select(_SCOPE_COLUMNS).unique()
    kept = scopes.filter(pl.Series([bears(*each) for each in scopes.iter_rows()], dtype=pl.Boolean))
    return spans.join(kept, on=_SCOPE_COLUMNS, how="semi", nulls_equal=True, maintain_order="left")
