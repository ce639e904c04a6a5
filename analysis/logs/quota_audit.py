"""Checks from a run's log alone that the accounts of its quotas add up.

A quota may be split into *parts* by fleet, area or quarter. When a period ends, each part logs its *account*
as a `QuotaSettled` event: what was allowed, carried over, taken, banked and owed. `audit_quotas` checks the
accounts for `audit`. Each check yields a sentence for each problem that it finds.
"""

import json
from collections.abc import Iterator
from typing import Literal

import polars as pl

from limanda.entities import Caught, QuotaSet, QuotaSettled
from limanda.sim import Log

_TOLERANCE = 1e-8
"""The relative difference that is accepted. It exceeds the rounding that the quotas themselves ignore."""
_AMOUNT_COLUMNS = (
    "allowed",
    "carried",
    "paid_back",
    "taken",
    "borrowed",
    "excess",
    "banked",
    "owed_before",
    "owed",
)
_LARGEST_AMOUNT = pl.max_horizontal(_AMOUNT_COLUMNS)
"""The size of an account, to which the tolerance is relative."""
_QUOTA_KEYS = ["replicate", "entity", "scope", "unit"]
"""The columns that identify a whole quota, across its parts and periods."""
_COLUMNS_COUNTED_AGAINST_QUOTA = {
    ("t", "catch"): ["landings", "discards"],
    ("t", "landings"): ["landings"],
    ("t", "dead"): ["dead_catch"],
    ("thousand fish", "catch"): ["landed_numbers", "discarded_numbers"],
    ("thousand fish", "landings"): ["landed_numbers"],
    ("thousand fish", "dead"): ["landed_numbers", "dead_discards"],
}
"""The fields of `Caught` that count against a quota, by the quota's `unit` and what it `counts`."""


def audit_quotas(log: Log) -> list[str]:
    """Check every quota's accounts, and return a sentence for each problem.

    An account must add up, start from what was set and what the last period left, and match its period's
    catch.
    """
    if (accounts := log.of(QuotaSettled)).is_empty():
        return []
    checks = (
        _check_balances(accounts),
        _check_against_quota_set(accounts, log),
        _check_carry_over(accounts),
        _check_against_catch(accounts, log),
    )
    return [problem for check in checks for problem in check]


def _check_balances(accounts: pl.DataFrame) -> Iterator[str]:
    """Check that what was available equals what was used, and that the debt at the end is right."""
    available = pl.sum_horizontal("allowed", "carried", "borrowed", "excess") - pl.col("paid_back")
    used = pl.sum_horizontal("taken", "banked", "lapsed")
    yield from _report_mismatches(
        accounts, available, used, "{} was available, but {} was taken, banked or lapsed"
    )
    owed = pl.sum_horizontal("owed_before", "borrowed") + pl.col("payback") * pl.col("excess")
    yield from _report_mismatches(
        accounts, owed - pl.col("paid_back"), pl.col("owed"), "{} is due, but {} is owed"
    )


def _check_against_quota_set(accounts: pl.DataFrame, log: Log) -> Iterator[str]:
    """Check that each account starts from the amounts in the `QuotaSet` event that is its cause."""
    carried = pl.col("carried").fill_null(0)
    paid_back = pl.col("paid_back").fill_null(0)
    # The amount in the event includes what was carried over, and excludes what was paid back.
    allowed = pl.coalesce("tonnes", "numbers") - carried + paid_back
    as_set = log.of(QuotaSet).select(cause="id", set_allowed=allowed, set_carried=carried)
    joined = accounts.join(as_set, on="cause", how="left", maintain_order="left")
    yield from _report_mismatches(
        joined, pl.col("set_allowed"), pl.col("allowed"), "{} was set, but {} was allowed"
    )
    yield from _report_mismatches(
        joined, pl.col("set_carried"), pl.col("carried"), "{} was added, but {} was carried"
    )


def _check_carry_over(accounts: pl.DataFrame) -> Iterator[str]:
    """Check that each period of a quota starts with what the previous period banked and owed.

    The parts are summed first, because the split may change between periods. What was banked lapses if there
    is a gap between the periods. A period that reaches back into one already settled is skipped, because it
    counts that catch again and starts as its year did.
    """
    periods = accounts.group_by(*_QUOTA_KEYS, "time", "period_start", "period_end", maintain_order=True).agg(
        pl.col(_AMOUNT_COLUMNS).sum(), pl.col("year", "quarter").first(), fleet=None, area=None
    )
    start = pl.col("period_start")
    chained = periods.with_columns(
        pl.col("banked", "owed", "period_end").shift(fill_value=0).over(_QUOTA_KEYS).name.prefix("last_")
    ).filter(start >= pl.col("last_period_end"))
    banked = pl.col("last_banked") * (start == pl.col("last_period_end"))
    yield from _report_mismatches(chained, banked, pl.col("carried"), "{} was banked, but {} was carried")
    owed = pl.col("last_owed")
    yield from _report_mismatches(chained, owed, pl.col("owed_before"), "{} was owed, but it began with {}")


def _check_against_catch(accounts: pl.DataFrame, log: Log) -> Iterator[str]:
    """Check that what each account has `taken` is the catch that was logged during its period.

    A script may bring in a quota whose period began between two events. The catch since that start is known
    only roughly, so `taken` may lie anywhere between the catch since the event after and since the one
    before.
    """
    instants = log.scan().select("replicate", start="time").unique().sort("start").collect()
    parts = accounts.sort("period_start").with_columns(start="period_start")
    parts = _join_nearest(parts, instants.with_columns(first_event="start"), "start", "forward")
    for _, part in parts.group_by("entity", "scope", "unit", "counts", "fleet", "area", maintain_order=True):
        totals = _cumulative_catch(log, part.row(0, named=True))
        # Look up the cumulative catch by the period's start, by its first event, and by its settlement.
        for moment in ("start", "first_event", "time"):
            totals_by_moment = totals.rename({"time": moment, "total": f"by_{moment}"})
            part = _join_nearest(part.sort(moment), totals_by_moment, moment, "backward")
        part = part.with_columns(pl.col("^by_.*$").fill_null(0))
        starts_between_events = pl.col("first_event") > pl.col("start")
        least = pl.col("by_time") - pl.when(starts_between_events).then("by_first_event").otherwise(
            "by_start"
        )
        most = pl.col("by_time") - pl.col("by_start")
        caught = pl.col("taken").clip(least, most)
        size = _LARGEST_AMOUNT + 1e-5 * pl.col("by_time")
        yield from _report_mismatches(
            part, caught, pl.col("taken"), "{} was caught, but {} was counted", size
        )


def _cumulative_catch(log: Log, part: dict[str, str]) -> pl.DataFrame:
    """Return the running `total`, by replicate and time, of the catch that counts against a quota's part."""
    scope = json.loads(part["scope"])
    fleets = [part["fleet"]] if part["fleet"] else scope["fleets"]
    areas = [part["area"]] if part["area"] else scope["areas"]
    if part.get("zone"):
        areas = json.loads(part["zone"])
    rows = log.scan(Caught).filter(
        pl.col("fleet").is_in(fleets), pl.col("area").is_in(areas), entity=part["entity"]
    )
    amount = pl.sum_horizontal(_COLUMNS_COUNTED_AGAINST_QUOTA[part["unit"], part["counts"]])
    by_instant = rows.group_by("replicate", "time").agg(total=amount.sum()).sort("time")
    return by_instant.with_columns(pl.col("total").cum_sum().over("replicate")).collect()


def _join_nearest(
    rows: pl.DataFrame, to: pl.DataFrame, on: str, side: Literal["forward", "backward"]
) -> pl.DataFrame:
    """Join each row to the nearest row of its replicate in `to`, looking forward or backward in time."""
    return rows.join_asof(to, on=on, by="replicate", strategy=side, check_sortedness=False)


def _report_mismatches(
    accounts: pl.DataFrame, one: pl.Expr, other: pl.Expr, template: str, size: pl.Expr = _LARGEST_AMOUNT
) -> Iterator[str]:
    """Yield a sentence for each account in which two amounts differ by more than the tolerance.

    `template` has a `{}` for each of the two amounts. The tolerance is relative to `size`.
    """
    gap = (pl.col("one") - pl.col("other")).abs()
    mismatches = accounts.with_columns(one=one.fill_null(0), other=other).filter(
        ~(gap <= _TOLERANCE * size + 1e-200)
    )
    for row in mismatches.iter_rows(named=True):
        names = [f"{key} {row[key]}" for key in ("fleet", "area", "year", "quarter") if row[key] is not None]
        amounts = (f"{row[key]:.10g} {row['unit']}" for key in ("one", "other"))
        quota = f"replicate {row['replicate']}, the quota of {row['entity']}, {', '.join(names)}"
        yield f"{quota}: {template.format(*amounts)}"
