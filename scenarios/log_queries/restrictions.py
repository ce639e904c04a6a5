"""Works out from a log when each restriction on fishing began and ended.

A restriction is a stop of a fleet, the closure of an area, a quota, discarding under a quota that is taken, a
limit such as an effort cap, the tie-up of a vessel, or a setting that the timeline changed. The log has its
start and its end as separate events. `find_restriction_spans` pairs them into one row, called a *span*, for
`FisheryLog.in_force` and the timeline chart. `filter_spans_by_entity` keeps the spans that apply to a fleet,
area or stock.

Throughout, `stop` is the end of a span as a decimal year, and `until` is the same end as a date.
"""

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
"""The columns that users get from `FisheryLog.in_force`."""
_RESTRICTION_START_EVENTS = (
    kinds.FleetStopped,
    kinds.AreaClosed,
    kinds.DiscardingBegan,
    kinds.LimitImposed,
    kinds.QuotaSet,
)
_TIMELINE_EVENTS = (kinds.RegulationBegan, kinds.RegulationEnded, kinds.SettingChanged)
_QUOTA_SCOPE_PHRASES = (("of", "counts"), ("for", "fleets"), ("in", "areas"), ("in quarter", "quarter"))
"""The phrases that describe a quota, each as its opening words and the field of `QuotaSet` that follows."""
_TEXT_COLUMNS = ("what", "fleet", "area", "stock", "reason")
"""The columns of text that every span has, even if they are null."""
_SCOPE_COLUMNS = ("fleets", "areas", "stock")
"""The columns that say what a span is confined to. A null stands for all."""
_ENTITY = pl.col("entity")
_ID = pl.col("id")
_TIME = pl.col("time")
_DATE = pl.col("date")


def find_restriction_spans(log: Log, period: TimeRange = ALL_TIME) -> pl.DataFrame:
    """List the restrictions that were in force at any time of a period, in the order in which they began.

    A timeline entry that changes a setting of a fleet or manager is a restriction whose `what` is "setting".
    Changes to other settings are listed too, as a "change".

    Parameters
    ----------
    log
        A log that has all the events of its replicates.
    period
        The period, in decimal years.

    Returns
    -------
    DataFrame
        A row for each restriction, with `RESTRICTION_COLUMNS` and these:

        - `start` and `stop`: its span in decimal years.
        - `regulation`: the description of the timeline entry that caused it, if any.
        - `fleets` and `areas`: lists of those that it is confined to, or null for all.
        - `amount`: the size of a quota, catch target or effort allowance.
        - `logged_reason`: `reason` without the amount or vessel, and null for a quota.
    """
    # The cause of an end event is the event that began the restriction.
    end_log = select_event_kinds(log, (kinds.RestrictionLifted, kinds.QuotaSettled))
    ends = end_log.scan().select(id="cause", stop=_TIME, until=_DATE).collect(engine="streaming").lazy()
    period_start, period_stop = period

    def drop_outside_period(events: pl.LazyFrame) -> pl.LazyFrame:
        """Drop what began after the period or ended before it. Later timeline events stay, to give ends."""
        is_timeline_event = pl.col("kind").is_in(list(select_event_kinds(log, _TIMELINE_EVENTS).kinds))
        candidates = events.filter((period_stop > _TIME) | is_timeline_event)
        already_ended = ends.filter(pl.col("stop") <= period_start)
        return candidates.join(already_ended, on="id", how="anti")

    relevant_log = load_into_memory(
        select_event_kinds(log, (*_RESTRICTION_START_EVENTS, *_TIMELINE_EVENTS)), drop_outside_period
    )
    starts = _restriction_starts(relevant_log)
    if end_log.kinds:
        matching_ends = ends.join(starts, on="id", how="semi")
        fleet_spans = starts.join(matching_ends, on="id", how="left")
    else:
        fleet_spans = _infer_ends_for_format_1(starts, log)
    frames = [
        frame.filter(_overlaps_period(period)).collect()
        for frame in (fleet_spans, _tie_up_spans(log), _setting_change_spans(relevant_log))
    ]
    spans = (
        pl.concat(frames, how="diagonal")
        .lazy()
        .join(_regulation_descriptions(relevant_log), on="cause", how="left")
        .sort("id")
        .collect(engine="streaming")
    )
    return spans.select(
        *("replicate", "what", "fleet", "area", "stock", "until", "stop", "regulation", "amount"),
        _format_reasons(spans),
        since="date",
        start="time",
        cause="id",
        logged_reason=pl.when(pl.col("what") != "quota").then(pl.coalesce("logged_reason", "reason")),
        fleets=_scope_as_list("fleet", "fleets"),
        areas=_scope_as_list("area", "areas"),
    )


def _restriction_starts(log: Log) -> pl.LazyFrame:
    """Gather the events that begin a stop, closure, discarding, limit or quota into one frame.

    Where a row has an `amount`, its `reason` is the text that is to follow the number, such as
    " t of catch in quarter 1". `_format_reasons` joins the two.
    """
    unit = pl.col("unit")
    reason = pl.col("reason")
    scope_phrases = [pl.format(f" {words} {{}}", field) for words, field in _QUOTA_SCOPE_PHRASES]
    quota_columns = {
        "what": pl.lit("quota"),
        "stock": _ENTITY,
        "amount": pl.coalesce("tonnes", "numbers"),
        "reason": pl.concat_str(pl.lit(" "), unit.fill_null("t"), *scope_phrases, ignore_nulls=True),
        "fleets": pl.col("fleets"),
        "areas": pl.col("areas"),
        "fleet": pl.coalesce("fleet", _single_name_or_null("fleets")),
        "area": pl.coalesce("area", _single_name_or_null("areas")),
    }
    unit_and_reason = pl.concat_str(" " + unit, ": " + reason, ignore_nulls=True)
    limit_columns = {
        "what": pl.col("restriction"),
        "amount": pl.col("amount"),
        "logged_reason": reason,
        "reason": pl.when(pl.col("amount").is_null()).then(reason).otherwise(unit_and_reason),
    }
    return pl.concat(
        [
            _select_start_events(log, kinds.FleetStopped, what=pl.lit("stop"), fleet=_ENTITY),
            _select_start_events(log, kinds.AreaClosed, what=pl.lit("closure"), area=_ENTITY),
            _select_start_events(log, kinds.DiscardingBegan, what=pl.lit("discarding"), fleet=_ENTITY),
            _select_start_events(log, kinds.LimitImposed, fleet=_ENTITY, **limit_columns),
            _select_start_events(log, kinds.QuotaSet, **quota_columns),
        ],
        how="diagonal",
    )


def _split_listing(column: str) -> pl.Expr:
    """Split text that `join_listing` wrote, such as "trawl, seine", back into a list of names.

    A name that itself holds ", " stands in double quotes there.
    """
    names = pl.col(column).str.extract_all(r'"[^"]*"(?:, |$)|.+?(?:, |$)')
    return names.list.eval(pl.element().str.strip_suffix(", ").str.strip_chars('"'))


def _single_name_or_null(column: str) -> pl.Expr:
    """Give the name in a column of listed names where there is exactly one, and otherwise null."""
    names = _split_listing(column)
    return pl.when(names.list.len() == 1).then(names.list.first())


def _scope_as_list(name_column: str, listing_column: str) -> pl.Expr:
    """List the fleets or areas that a restriction is confined to, or give null if it holds for all."""
    return (
        pl.when(pl.col(name_column).is_null())
        .then(_split_listing(listing_column))
        .otherwise(pl.concat_list(name_column))
    )


def _infer_ends_for_format_1(starts: pl.LazyFrame, log: Log) -> pl.LazyFrame:
    """Add `stop` and `until` to the starts of restrictions, for a run stored in format version 1.

    That format has no event for the end of one restriction among several, so the earliest sign of an end
    counts: the fleet resumed, the area opened, the next quota was set or the timeline entry ended. If a
    script ended a stop or closure while another held, it is taken to last as long as that other one.
    """
    quota_keys = ["stock", "fleet", "area"]
    quotas_set = events_of(log, kinds.QuotaSet).rename({"entity": "stock"})
    quotas_taken = events_of(log, kinds.QuotaExhausted).rename({"entity": "stock"})
    fleets_resumed = events_of(log, kinds.FleetResumed).with_columns(fleet=_ENTITY)
    areas_opened = events_of(log, kinds.AreaOpened).with_columns(area=_ENTITY)

    # A restriction also ends with its cause: when a taken quota is renewed, or a timeline entry ends.
    renewals = _join_next_end(quotas_taken, quotas_set, quota_keys).select("stop", "until", cause=_ID)
    regulation_ends = events_of(log, kinds.RegulationEnded).select("cause", stop=_TIME, until=_DATE)
    ends_by_cause = pl.concat([renewals, regulation_ends], how="diagonal")

    possible_spans = [
        _join_next_end(starts.filter(what="stop"), fleets_resumed, ["fleet"]),
        _join_next_end(starts.filter(what="closure"), areas_opened, ["fleet", "area"]),
        _join_next_end(starts.filter(what="quota"), quotas_set, quota_keys),
        starts.join(ends_by_cause, on="cause", how="left"),
    ]
    return pl.concat(possible_spans, how="diagonal").sort("stop", nulls_last=True).unique("id", keep="first")


def _tie_up_spans(log: Log) -> pl.LazyFrame:
    """Find the spans for which single vessels were tied up in port."""
    tied_up = _select_start_events(
        log,
        kinds.VesselTiedUp,
        what=pl.lit("tie-up"),
        fleet=_ENTITY,
        reason=pl.format("vessel {}: {}", "vessel", "reason"),
        vessel=pl.col("vessel"),
        logged_reason=pl.col("reason"),
    )
    untied = events_of(log, kinds.VesselUntied).with_columns(fleet=_ENTITY)
    return _join_next_end(tied_up, untied, ["fleet", "vessel"])


def _regulation_descriptions(log: Log) -> pl.LazyFrame:
    """Give the description of each timeline entry that took effect, to join to its effects by `cause`."""
    return events_of(log, kinds.RegulationBegan).select(cause="id", regulation="description")


def _setting_change_spans(log: Log) -> pl.LazyFrame:
    """Find the spans for which timeline entries changed settings.

    A change lasts until its entry ends. A change whose entry never ends lasts until a later entry gives the
    same key a value for good. A later entry that only multiplies the value does not end it.
    """
    key = pl.col("key")
    is_fleet_or_manager = key.str.contains(r"^(fleets|managers)\.")
    changes = _select_start_events(
        log,
        kinds.SettingChanged,
        what=pl.when(is_fleet_or_manager).then(pl.lit("setting")).otherwise(pl.lit("change")),
        fleet=pl.when(key.str.starts_with("fleets.")).then(_ENTITY),
        key=key,
    )
    starts = (
        changes.join(_regulation_descriptions(log), on="cause")
        .with_columns(reason="regulation")
        .drop("regulation")
    )
    ends = events_of(log, kinds.RegulationEnded).filter(action="set").rename({"description": "reason"})
    spans = _join_next_end(starts, ends, ["reason"])

    temporary = spans.drop_nulls("stop")
    permanent = spans.filter(pl.col("stop").is_null()).drop("stop", "until")
    new_values = permanent.filter(pl.col("reason").str.starts_with("set "))
    return pl.concat([temporary, _join_next_end(permanent, new_values, ["key"])], how="diagonal")


def _select_start_events(log: Log, event: type[Event], **columns: pl.Expr) -> pl.LazyFrame:
    """Select one kind of event with the columns that all spans share. `columns` add to or replace those."""
    events = events_of(log, event)
    schema = events.collect_schema()
    defaults = {name: pl.col(name) if name in schema else pl.lit(None, pl.String) for name in _TEXT_COLUMNS}
    return events.select("id", "replicate", "time", "date", "cause", **(defaults | columns))


def _join_next_end(starts: pl.LazyFrame, ends: pl.LazyFrame, keys: Sequence[str]) -> pl.LazyFrame:
    """Give each start the `stop` and `until` of the next of `ends` with the same replicate and `keys`.

    Both are null if there is no such end.
    """
    # The keys are joined into one text, so that a null matches a null.
    key_texts = pl.col("replicate", *keys).cast(pl.String).fill_null("")
    match = pl.concat_str(key_texts, separator="\x1f").alias("match")
    # Taking 1 off the id keeps an event that is among both the starts and the ends from ending itself.
    sorted_ends = ends.select(match, id=_ID - 1, stop=_TIME, until=_DATE).sort("id")
    return (
        starts.with_columns(match)
        .sort("id")
        .join_asof(sorted_ends, on="id", by="match", strategy="forward", check_sortedness=False)
        .drop("match")
    )


def _overlaps_period(period: TimeRange) -> pl.Expr:
    """Mark the spans that hold for some time in a period. A span that ends as it begins never does."""
    period_start, period_stop = period
    begins_before_end = period_stop > _TIME
    lasts_into_period = (pl.col("stop") > pl.max_horizontal(_TIME, period_start)).fill_null(True)
    return begins_before_end & lasts_into_period


def _format_reasons(spans: pl.DataFrame) -> pl.Expr:
    """Build the `reason` that users see, with any amount first and, for a quota, any timeline entry last."""
    amounts = pl.Series(
        [None if amount is None else format_value(amount) for amount in spans["amount"]], dtype=pl.String
    )
    entry = pl.when(pl.col("what") == "quota").then("; the timeline has " + pl.col("regulation"))
    return pl.concat_str(pl.lit(amounts), "reason", entry, ignore_nulls=True).alias("reason")


def filter_spans_by_entity(
    names: Sequence[str], spans: pl.DataFrame, whole_log: Log, areas: Areas
) -> pl.DataFrame:
    """Keep the spans that apply to any of some fleets, areas, zones or stocks.

    A span that names no fleet applies to all fleets, and likewise for areas and stocks. A restriction on a
    fleet applies to the stocks that the fleet catches, which are read from the unfiltered `whole_log`.
    """
    fished = events_of(whole_log, Fished).filter(replicate=whole_log.replicates[0])
    fleet_stock_pairs = fished.select("entity", "stock").unique().collect(engine="streaming").rows()
    named_pairs = [pair for pair in fleet_stock_pairs if set(pair) & set(names)]
    places = [name for name in names if name in areas]
    if unknown_names := set(names).difference(places, *fleet_stock_pairs):
        name = next(iter(unknown_names))
        raise InputError(f"restrictions hold for a fleet, an area or a stock, and {name!r} is none of those")
    is_named_area = areas.mask(places)

    def applies(span_fleets: list[str] | None, span_areas: list[str] | None, span_stock: str | None) -> bool:
        for fleet, stock in named_pairs:
            if (span_fleets is None or fleet in span_fleets) and span_stock in (None, stock):
                return True
        return bool(places) and bool(is_named_area[areas.mask(span_areas)].any())

    # Many spans share a scope, so each distinct scope is tested only once.
    scopes = spans.select(_SCOPE_COLUMNS).unique()
    scope_applies = pl.Series([applies(*scope) for scope in scopes.iter_rows()], dtype=pl.Boolean)
    return spans.join(
        scopes.filter(scope_applies), on=_SCOPE_COLUMNS, how="semi", nulls_equal=True, maintain_order="left"
    )
