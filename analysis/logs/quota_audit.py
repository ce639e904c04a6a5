"""Balances the quotas, from the log alone."""

import json
from collections.abc import Iterator
from typing import Literal

import polars as pl

from limanda.entities import Caught, QuotaSet, QuotaSettled
from limanda.sim import Log

_TOLERANCE = 1e-8
"""Above the rounding that the quotas themselves overlook."""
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
_QUOTA_KEYS = ["replicate", "entity", "scope", "unit"]
_COLUMNS_COUNTED_AGAINST_QUOTA = {
    ("t", "catch"): ["landings", "discards"],
    ("t", "landings"): ["landings"],
    ("t", "dead"): ["dead_catch"],
    ("thousand fish", "catch"): ["landed_numbers", "discarded_numbers"],
    ("thousand fish", "landings"): ["landed_numbers"],
    ("thousand fish", "dead"): ["landed_numbers", "dead_discards"],
}


def audit_quotas(log: Log) -> list[str]:
    """Each account must add up, start from what was set and left to it, and hold the catch of its period."""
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
    given = pl.sum_horizontal("allowed", "carried", "borrowed", "excess") - pl.col("paid_back")
    used = pl.sum_horizontal("taken", "banked", "lapsed")
    yield from _report_mismatches(
        accounts, given, used, "{} was available, but {} was taken, banked or lapsed"
    )
    owed = pl.sum_horizontal("owed_before", "borrowed") + pl.col("payback") * pl.col("excess")
    yield from _report_mismatches(
        accounts, owed - pl.col("paid_back"), pl.col("owed"), "{} is due, but {} is owed"
    )


def _check_against_quota_set(accounts: pl.DataFrame, log: Log) -> Iterator[str]:
    carried, paid_back = pl.col("carried").fill_null(0), pl.col("paid_back").fill_null(0)
    own = pl.coalesce("tonnes", "numbers") - carried + paid_back
    sets = log.of(QuotaSet).select(cause="id", own=own, brought=carried)
    both = accounts.join(sets, on="cause", how="left", maintain_order="left")
    yield from _report_mismatches(both, pl.col("own"), pl.col("allowed"), "{} was set, but {} was allowed")
    yield from _report_mismatches(
        both, pl.col("brought"), pl.col("carried"), "{} was added, but {} was carried"
    )


def _check_carry_over(accounts: pl.DataFrame) -> Iterator[str]:
    """The parts of a quota together start with what those before them left, however they are split.

    A period that goes back into one already settled counts that catch again, and starts as its year did.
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
    """A script may bring in a period that began between two events, whose catch is known only roughly."""
    instants = log.scan().select("replicate", start="time").unique().sort("start").collect()
    parts = accounts.sort("period_start").with_columns(start="period_start")
    parts = _join_nearest(parts, instants.with_columns(first_event="start"), "start", "forward")
    for _, part in parts.group_by("entity", "scope", "unit", "counts", "fleet", "area", maintain_order=True):
        totals = _cumulative_catch(log, part.row(0, named=True))
        for moment in ("start", "first_event", "time"):
            named = totals.rename({"time": moment, "total": f"by_{moment}"})
            part = _join_nearest(part.sort(moment), named, moment, "backward")
        part = part.with_columns(pl.col("^by_.*$").fill_null(0))
        since_event = pl.when(pl.col("first_event") > pl.col("start")).then("by_first_event")
        least = pl.col("by_time") - since_event.otherwise("by_start")
        most = pl.col("by_time") - pl.col("by_start")
        caught, size = pl.col("taken").clip(least, most), _LARGEST_AMOUNT + 1e-5 * pl.col("by_time")
        yield from _report_mismatches(
            part, caught, pl.col("taken"), "{} was caught, but {} was counted", size
        )


def _cumulative_catch(log: Log, part: dict[str, str]) -> pl.DataFrame:
    """Of all that counts against one part of a quota."""
    scope = json.loads(part["scope"])
    named = {key: [part[key]] if part[key] else scope[f"{key}s"] for key in ("fleet", "area")}
    named |= {"area": json.loads(part["zone"])} if part.get("zone") else {}
    rows = log.scan(Caught).filter(
        *(pl.col(key).is_in(it) for key, it in named.items()), entity=part["entity"]
    )
    amount = pl.sum_horizontal(_COLUMNS_COUNTED_AGAINST_QUOTA[part["unit"], part["counts"]])
    by_instant = rows.group_by("replicate", "time").agg(total=amount.sum()).sort("time")
    return by_instant.with_columns(pl.col("total").cum_sum().over("replicate")).collect()


def _join_nearest(
    rows: pl.DataFrame, to: pl.DataFrame, on: str, side: Literal["forward", "backward"]
) -> pl.DataFrame:
    return rows.join_asof(to, on=on, by="replicate", strategy=side, check_sortedness=False)


def _report_mismatches(
    accounts: pl.DataFrame, one: pl.Expr, other: pl.Expr, words: str, size: pl.Expr = _LARGEST_AMOUNT
) -> Iterator[str]:
    gap = (pl.col("one") - pl.col("other")).abs()
    wrong = accounts.with_columns(one=one.fill_null(0), other=other).filter(
        ~(gap <= _TOLERANCE * size + 1e-200)
    )
    for row in wrong.iter_rows(named=True):
        names = [f"{key} {row[key]}" for key in ("fleet", "area", "year", "quarter") if row[key] is not None]
        amounts = (f"{row[key]:.10g} {row['unit']}" for key in ("one", "other"))
        quota = f"replicate {row['replicate']}, the quota of {row['entity']}, {', '.join(names)}"
        yield f"{quota}: {words.format(*amounts)}"
