"""Balances the vessels' catches and their own quotas, from the log alone."""

from collections.abc import Iterator, Sequence

import polars as pl

from limanda.entities import Fished, QuotaLeased, QuotaSettled, TripEnded, VesselFished, VesselQuotaSettled
from limanda.sim import Event, Log

_TOLERANCE = 1e-7
"""Above the rounding that the vessels themselves overlook."""
_VESSEL_KEYS = ["replicate", "fleet", "vessel", "stock"]


def audit_vessels(log: Log) -> list[str]:
    """The vessels must add up to their fleet, their trips to their years, and their quotas to the whole."""
    if (years := _fleet_events(log, VesselFished)).is_empty():
        return []
    checks = (
        _check_against_fleet_totals(years, log),
        _check_against_trip_landings(years, log),
        _check_leases(log),
        _check_against_total_quota(log),
    )
    return [problem for check in checks for problem in check]


def _check_against_fleet_totals(years: pl.DataFrame, log: Log) -> Iterator[str]:
    keys, fleets = (
        ["replicate", "year", "fleet", "stock"],
        _fleet_events(log, Fished).rename({"effort": "days_fishing"}),
    )
    fleets = fleets.filter(pl.col("fleet").is_in(years["fleet"].unique().to_list()))
    for amount in ("days_fishing", "landings", "discards", "revenue"):
        words = f"{amount} come to {{}} by vessel, and to {{}} for the fleet"
        yield from _report_mismatches(years, fleets, keys, amount, words)
    yield from _report_mismatches(
        years, fleets, keys[:3], "cost", "costs come to {} by vessel, and to {} for the fleet"
    )


def _check_against_trip_landings(years: pl.DataFrame, log: Log) -> Iterator[str]:
    at_sea = years.filter(pl.col("year") == pl.col("year").max()).select(*_VESSEL_KEYS, landings="aboard")
    landed = pl.concat([_fleet_events(log, TripEnded).select(*_VESSEL_KEYS, "landings"), at_sea])
    yield from _report_mismatches(
        years, landed, _VESSEL_KEYS, "landings", "it took {}, but has landed or holds {}"
    )


def _check_leases(log: Log) -> Iterator[str]:
    leases, accounts = log.of(QuotaLeased), _fleet_events(log, VesselQuotaSettled)
    sides = [
        leases.select(
            "replicate", "stock", fleet=f"{side}_fleet", vessel=side, leased=sign * pl.col("tonnes")
        )
        for side, sign in (("buyer", 1), ("seller", -1))
    ]
    sized = accounts.with_columns(size="allowed")
    yield from _report_mismatches(
        sized, pl.concat(sides), _VESSEL_KEYS, "leased", "its account has {} leased, and its leases {}"
    )
    within = accounts.with_columns(
        taken=pl.min_horizontal("taken", pl.sum_horizontal("allowed", "leased", "excess"))
    )
    yield from _report_mismatches(
        sized, within, [*_VESSEL_KEYS, "id"], "taken", "it took {}, but had a quota of {}"
    )


def _check_against_total_quota(log: Log) -> Iterator[str]:
    """A part that another replaced within its period has no account of its own."""
    accounts, keys = log.of(VesselQuotaSettled), ["replicate", "stock", "year", "cause"]
    wholes = log.of(QuotaSettled).rename({"entity": "stock"}).join(accounts, on=keys, how="semi")
    accounts = accounts.join(wholes, on=keys, how="semi")
    yield from _report_mismatches(
        accounts, wholes, keys, "taken", "the vessels took {} of a quota, which counted {}"
    )


def _fleet_events(log: Log, kind: type[Event]) -> pl.DataFrame:
    return log.of(kind).rename({"entity": "fleet"})


def _report_mismatches(
    one: pl.DataFrame, other: pl.DataFrame, keys: Sequence[str], amount: str, words: str
) -> Iterator[str]:
    """Between the sums of an amount in two tables. The first may have a `size` to judge them by."""
    size = pl.col(amount).abs() + (pl.col("size") if "size" in one.columns else 0)
    both = (
        one.group_by(keys)
        .agg(one=pl.col(amount).sum(), size=size.sum())
        .join(other.group_by(keys).agg(other=pl.col(amount).sum()), on=keys, how="full", coalesce=True)
        .fill_null(0)
    )
    is_close = (pl.col("one") - pl.col("other")).abs() <= _TOLERANCE * pl.col("size") + 1e-9
    for row in both.filter(~is_close).sort(keys).iter_rows(named=True):
        names = ", ".join(f"{key} {row[key]}" for key in keys if key not in ("id", "cause"))
        amounts = (f"{row[side]:.10g}" for side in ("one", "other"))
        yield f"{names}: {words.format(*amounts)}"
