"""Balances the fish and the quotas, from the log alone."""

import polars as pl
from attrs import field, frozen

from limanda.analysis.logs.quota_audit import audit_quotas
from limanda.analysis.logs.vessel_audit import audit_vessels
from limanda.entities import Caught, Fished, QuotaSettled, Tallied, VesselFished, YearEnded
from limanda.scenarios import Run
from limanda.sim import Log
from limanda.sim.errors import require_type
from limanda.sim.log.log import IDS_PER_REPLICATE

TOLERANCE = 1e-9
_COHORT_KEYS = ["replicate", "stock", "cohort"]
_COLUMN_BY_LEDGER_ENTRY = {
    "initial": "initial",
    "recruited": "recruited",
    "adjusted": "adjusted",
    "grew": "grew",
    "natural deaths": "natural_deaths",
    "past last age": "past_last_age",
    "final": "survivors",
}
_GAINS = ("initial", "recruited", "adjusted", "grew")
_LOSSES = ("natural_deaths", "landed", "dead_discards", "past_last_age", "survivors")


@frozen(eq=False, repr=False)
class Audit:
    """`cohorts` has each cohort's account in thousands of fish, and `quotas` that of each part of a quota in
    each period. `problems` says what does not balance.
    """

    cohorts: pl.DataFrame
    problems: list[str]
    quotas: pl.DataFrame = field(factory=pl.DataFrame)
    _vessel_count: int = 0

    @property
    def passed(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        if self.passed:
            largest = self.cohorts.select(pl.col("imbalance").abs().max()).item() or 0
            fish = f"{self.cohorts.height:,} cohorts balance, to {largest:.1e} of their fish."
            quotas = f" So do {self.quotas.height:,} quota accounts." if self.quotas.height else ""
            vessels = f" The books of {self._vessel_count:,} vessels add up." if self._vessel_count else ""
            return f"Audit passed: {fish}{quotas}{vessels}"
        more = [f"and {len(self.problems) - 20:,} more"] if len(self.problems) > 20 else []
        return "\n  ".join(["Audit failed:", *self.problems[:20], *more])


def audit(source: Run | Log) -> Audit:
    """Check that every fish is accounted for, that catches add up to the yearly totals, that the quotas' and
    vessels' accounts add up, and that no event is missing. The run needs `detail="cohorts"`.
    """
    require_type(source, Run, Log)
    log = source.log if isinstance(source, Run) else source
    log.require("cohorts", "an audit")
    cohorts = _cohort_accounts(log)
    problems = [
        f"replicate {row['replicate']}, {row['stock']} of {row['cohort']}: {row['unexplained']:.6g} thousand "
        "fish are not accounted for"
        for row in cohorts.filter(~(pl.col("imbalance").abs() <= TOLERANCE)).iter_rows(named=True)
    ]
    caught = log.scan(Caught).rename({"entity": "stock"})
    by_fleet, amounts = ["replicate", "year", "stock", "fleet", "area"], ["landings", "discards"]
    fished = log.scan(Fished).rename({"entity": "fleet"})
    problems += _report_mismatches(
        caught, fished, by_fleet, [*amounts, "landed_numbers", "discarded_numbers"]
    )
    problems += _report_mismatches(
        caught, log.scan(YearEnded).rename({"entity": "stock"}), by_fleet[:3], amounts
    )
    places = pl.col("id") % IDS_PER_REPLICATE
    counts = log.scan().group_by("replicate").agg(found=pl.len(), wanted=places.max() + 1).sort("replicate")
    problems += [
        f"replicate {replicate} has {found:,} events, but their ids count {wanted:,}"
        for replicate, found, wanted in counts.collect().iter_rows()
        if found != wanted
    ]
    quotas = log.of(QuotaSettled).drop("kind", "cause").rename({"entity": "stock"})
    return Audit(cohorts, problems + audit_quotas(log) + audit_vessels(log), quotas, _count_vessels(log))


def cohort_flows(log: Log) -> pl.LazyFrame:
    """Every entry in the cohorts' accounts, with a column for each kind of gain and loss."""
    numbers, keys = pl.col("numbers"), [pl.col("replicate", "cohort", "age"), pl.col("entity").alias("stock")]
    entries = (
        pl.when(pl.col("entry") == entry).then(numbers if name in _GAINS else -numbers).alias(name)
        for entry, name in _COLUMN_BY_LEDGER_ENTRY.items()
    )
    caught = log.scan(Caught).select(*keys, "dead_discards", "landings", "discards", landed="landed_numbers")
    return pl.concat([log.scan(Tallied).select(*keys, *entries), caught], how="diagonal")


def _count_vessels(log: Log) -> int:
    return log.of(VesselFished).n_unique(["entity", "vessel"])


def _cohort_accounts(log: Log) -> pl.DataFrame:
    totals = cohort_flows(log).group_by(_COHORT_KEYS).agg(pl.col(*_GAINS, *_LOSSES).sum()).sort(_COHORT_KEYS)
    unexplained = pl.sum_horizontal(_GAINS) - pl.sum_horizontal(_LOSSES)
    size = pl.max_horizontal(pl.col(*_GAINS, *_LOSSES).abs())
    imbalance = pl.when(size == 0).then(0.0).otherwise(unexplained / size)
    return totals.with_columns(unexplained=unexplained, imbalance=imbalance).collect()


def _report_mismatches(
    rows: pl.LazyFrame, totals: pl.LazyFrame, keys: list[str], amounts: list[str]
) -> list[str]:
    summed = rows.group_by(keys).agg(pl.col(amounts).sum())
    both = totals.select(*keys, *amounts).join(summed, on=keys, how="full", coalesce=True).fill_null(0)
    both_now = both.sort(keys).collect()
    return [
        f"{', '.join(f'{key} {row[key]}' for key in keys)}: {amount} come to {row[f'{amount}_right']:.10g} "
        f"by cohort, and to {row[amount]:.10g} for the year"
        for amount in amounts
        for row in both_now.filter(
            ~((pl.col(amount) - pl.col(f"{amount}_right")).abs() <= TOLERANCE * pl.col(amount) + 1e-200)
        ).iter_rows(named=True)
    ]
