"""Checks from a run's log alone that the catches and individual quotas (ITQs) of vessels add up.

`audit_vessels` makes these checks for `audit`. Most start from `vessel_years`, the `VesselFished` events,
which give each vessel's totals for a year and a stock. Each check yields a sentence for each problem.
"""

from collections.abc import Iterator, Sequence

import polars as pl

from limanda.entities import Fished, QuotaLeased, QuotaSettled, TripEnded, VesselFished, VesselQuotaSettled
from limanda.sim import Event, Log

_TOLERANCE = 1e-7
"""The relative difference that is accepted. It exceeds the rounding that the vessels themselves ignore."""
_VESSEL_KEYS = ["replicate", "fleet", "vessel", "stock"]


def audit_vessels(log: Log) -> list[str]:
    """Check the vessels' accounts, and return a sentence for each problem.

    Vessels must add up to their fleet, trips to their vessel's yearly totals, and individual quotas to their
    leases and to the whole quota.
    """
    if (vessel_years := _fleet_events(log, VesselFished)).is_empty():
        return []
    checks = (
        _check_against_fleet_totals(vessel_years, log),
        _check_against_trip_landings(vessel_years, log),
        _check_leases(log),
        _check_against_total_quota(log),
    )
    return [problem for check in checks for problem in check]


def _check_against_fleet_totals(vessel_years: pl.DataFrame, log: Log) -> Iterator[str]:
    """Check that the vessels' effort, catch, revenue and cost add up to their fleet's in each year."""
    keys = ["replicate", "year", "fleet", "stock"]
    fleets = _fleet_events(log, Fished).rename({"effort": "days_fishing"})
    fleets = fleets.filter(pl.col("fleet").is_in(vessel_years["fleet"].unique().to_list()))
    for amount in ("days_fishing", "landings", "discards", "revenue"):
        template = f"{amount} come to {{}} by vessel, and to {{}} for the fleet"
        yield from _report_mismatches(vessel_years, fleets, keys, amount, template)
    yield from _report_mismatches(
        vessel_years, fleets, keys[:3], "cost", "costs come to {} by vessel, and to {} for the fleet"
    )


def _check_against_trip_landings(vessel_years: pl.DataFrame, log: Log) -> Iterator[str]:
    """Check that what each vessel caught to land was landed on its trips, or is still aboard at the end."""
    at_sea = vessel_years.filter(pl.col("year") == pl.col("year").max()).select(
        *_VESSEL_KEYS, landings="aboard"
    )
    landed = pl.concat([_fleet_events(log, TripEnded).select(*_VESSEL_KEYS, "landings"), at_sea])
    yield from _report_mismatches(
        vessel_years, landed, _VESSEL_KEYS, "landings", "it took {}, but has landed or holds {}"
    )


def _check_leases(log: Log) -> Iterator[str]:
    """Check that each vessel's quota account matches its leases, and covers what the vessel took."""
    leases = log.of(QuotaLeased)
    accounts = _fleet_events(log, VesselQuotaSettled)
    transfers = [
        leases.select(
            "replicate", "stock", fleet=f"{side}_fleet", vessel=side, leased=sign * pl.col("tonnes")
        )
        for side, sign in (("buyer", 1), ("seller", -1))
    ]
    sized_accounts = accounts.with_columns(size="allowed")
    yield from _report_mismatches(
        sized_accounts,
        pl.concat(transfers),
        _VESSEL_KEYS,
        "leased",
        "its account has {} leased, and its leases {}",
    )
    capped_accounts = accounts.with_columns(
        taken=pl.min_horizontal("taken", pl.sum_horizontal("allowed", "leased", "excess"))
    )
    yield from _report_mismatches(
        sized_accounts, capped_accounts, [*_VESSEL_KEYS, "id"], "taken", "it took {}, but had a quota of {}"
    )


def _check_against_total_quota(log: Log) -> Iterator[str]:
    """Check that what the vessels took adds up to what the whole quota counted.

    A part of a quota that another replaced within its period has no account of its own, so it is skipped.
    """
    accounts = log.of(VesselQuotaSettled)
    keys = ["replicate", "stock", "year", "cause"]
    quotas = log.of(QuotaSettled).rename({"entity": "stock"}).join(accounts, on=keys, how="semi")
    accounts = accounts.join(quotas, on=keys, how="semi")
    yield from _report_mismatches(
        accounts, quotas, keys, "taken", "the vessels took {} of a quota, which counted {}"
    )


def _fleet_events(log: Log, kind: type[Event]) -> pl.DataFrame:
    return log.of(kind).rename({"entity": "fleet"})


def _report_mismatches(
    one: pl.DataFrame, other: pl.DataFrame, keys: Sequence[str], amount: str, template: str
) -> Iterator[str]:
    """Yield a sentence for each group of `keys` whose sum of `amount` differs between two tables.

    `template` has a `{}` for each of the two sums. The tolerance is relative to the first table's amounts,
    plus its column `size` if it has one.
    """
    size = pl.col(amount).abs() + (pl.col("size") if "size" in one.columns else 0)
    sums = (
        one.group_by(keys)
        .agg(one=pl.col(amount).sum(), size=size.sum())
        .join(other.group_by(keys).agg(other=pl.col(amount).sum()), on=keys, how="full", coalesce=True)
        .fill_null(0)
    )
    is_close = (pl.col("one") - pl.col("other")).abs() <= _TOLERANCE * pl.col("size") + 1e-9
    for row in sums.filter(~is_close).sort(keys).iter_rows(named=True):
        names = ", ".join(f"{key} {row[key]}" for key in keys if key not in ("id", "cause"))
        amounts = (f"{row[side]:.10g}" for side in ("one", "other"))
        yield f"{names}: {template.format(*amounts)}"
