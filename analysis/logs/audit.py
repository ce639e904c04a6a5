"""Checks from a run's log alone that the fish, catches, quotas and vessels all add up.

Each cohort (year class) has an account: the fish that entered it must equal the fish that died, left the
model or survived. `audit` balances those accounts, adds the checks of quotas and vessels, and returns an
`Audit`.
"""

import polars as pl
from attrs import field, frozen

from limanda.analysis.logs.quota_audit import audit_quotas
from limanda.analysis.logs.vessel_audit import audit_vessels
from limanda.entities import Caught, Fished, QuotaSettled, Tallied, VesselFished, YearEnded
from limanda.scenarios import Run
from limanda.sim import Log
from limanda.sim.errors import require_type
from limanda.sim.log.log import IDS_PER_REPLICATE, events_of

TOLERANCE = 1e-9
"""The largest relative difference that is put down to rounding."""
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
"""The column of a cohort's account for each `entry` of a `Tallied` event."""
_GAINS = ("initial", "recruited", "adjusted", "grew")
_LOSSES = ("natural_deaths", "landed", "dead_discards", "past_last_age", "survivors")


@frozen(eq=False, repr=False)
class Audit:
    """The result of `audit`: the accounts that were checked, and any problems. It is true if it passed."""

    cohorts: pl.DataFrame
    """The gains and losses of each cohort in each replicate, in thousands of fish.

    `unexplained` is the gains less the losses, and `imbalance` is that over the account's largest column.
    """
    problems: list[str]
    """A sentence for each thing that does not add up."""
    quotas: pl.DataFrame = field(factory=pl.DataFrame)
    """The account of each part of a quota in each period, as its `QuotaSettled` event gives it."""
    _vessel_count: int = 0

    @property
    def passed(self) -> bool:
        """Whether the audit found no problems."""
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
    """Check that a run's log accounts for every fish, and that its totals agree with their parts.

    Every cohort must balance, and the catches by cohort must add up to the yearly totals. The accounts of
    quotas and vessels must add up too, and no event may be missing.

    Parameters
    ----------
    source
        A run with `detail="cohorts"`, or its log.

    Returns
    -------
    Audit
        The accounts, and a list of `problems` that is empty if the audit `passed`.
    """
    require_type(source, Run, Log)
    log = source.log if isinstance(source, Run) else source
    log.require("cohorts", "an audit")
    cohorts = _cohort_accounts(log)
    problems = [
        *_check_cohort_balances(cohorts),
        *_check_yearly_totals(log),
        *_check_event_ids(log),
        *audit_quotas(log),
        *audit_vessels(log),
    ]
    quotas = log.of(QuotaSettled).drop("kind", "cause").rename({"entity": "stock"})
    return Audit(cohorts, problems, quotas, _count_vessels(log))


def _check_cohort_balances(cohorts: pl.DataFrame) -> list[str]:
    """Report each cohort whose gains and losses differ."""
    is_balanced = pl.col("imbalance").abs() <= TOLERANCE
    return [
        f"replicate {row['replicate']}, {row['stock']} of {row['cohort']}: {row['unexplained']:.6g} thousand "
        "fish are not accounted for"
        for row in cohorts.filter(~is_balanced).iter_rows(named=True)
    ]


def _check_yearly_totals(log: Log) -> list[str]:
    """Report where the catches by cohort do not add up to a fleet's or a stock's total for the year."""
    caught = log.scan(Caught).rename({"entity": "stock"})
    fleet_totals = log.scan(Fished).rename({"entity": "fleet"})
    stock_totals = log.scan(YearEnded).rename({"entity": "stock"})
    keys = ["replicate", "year", "stock"]
    weights = ["landings", "discards"]
    numbers = ["landed_numbers", "discarded_numbers"]
    return [
        *_report_mismatches(caught, fleet_totals, [*keys, "fleet", "area"], weights + numbers),
        *_report_mismatches(caught, stock_totals, keys, weights),
    ]


def _check_event_ids(log: Log) -> list[str]:
    """Report each replicate whose number of events does not match its ids, which should have no gaps."""
    position = pl.col("id") % IDS_PER_REPLICATE
    counts = log.scan().group_by("replicate").agg(logged=pl.len(), expected=position.max() + 1)
    return [
        f"replicate {replicate} has {logged:,} events, but their ids count {expected:,}"
        for replicate, logged, expected in counts.sort("replicate").collect().iter_rows()
        if logged != expected
    ]


def cohort_flows(log: Log) -> pl.LazyFrame:
    """List every entry in the cohorts' accounts, with a column for each kind of gain and loss.

    Amounts are thousands of fish, and losses are given as positive numbers. The exceptions are `landings` and
    `discards`, which are tonnes. A biomass stock has no numbers, so its whole account is in tonnes.
    """
    numbers = pl.col("numbers")
    keys = [pl.col("replicate", "cohort", "age"), pl.col("entity").alias("stock")]
    entries = (
        pl.when(pl.col("entry") == entry).then(numbers if name in _GAINS else -numbers).alias(name)
        for entry, name in _COLUMN_BY_LEDGER_ENTRY.items()
    )
    caught = events_of(log, Caught).select(
        *keys,
        pl.col("dead_discards").fill_null(pl.col("dead_catch") - pl.col("landings")),
        "landings",
        "discards",
        landed=pl.coalesce("landed_numbers", "landings"),
    )
    return pl.concat([log.scan(Tallied).select(*keys, *entries), caught], how="diagonal")


def _count_vessels(log: Log) -> int:
    return log.of(VesselFished).n_unique(["entity", "vessel"])


def _cohort_accounts(log: Log) -> pl.DataFrame:
    """Sum each cohort's gains and losses over the run, into the table `Audit.cohorts`."""
    totals = cohort_flows(log).group_by(_COHORT_KEYS).agg(pl.col(*_GAINS, *_LOSSES).sum()).sort(_COHORT_KEYS)
    unexplained = pl.sum_horizontal(_GAINS) - pl.sum_horizontal(_LOSSES)
    size = pl.max_horizontal(pl.col(*_GAINS, *_LOSSES).abs())
    imbalance = pl.when(size == 0).then(0.0).otherwise(unexplained / size)
    return totals.with_columns(unexplained=unexplained, imbalance=imbalance).collect()


def _report_mismatches(
    rows: pl.LazyFrame, totals: pl.LazyFrame, keys: list[str], amounts: list[str]
) -> list[str]:
    """Report each amount whose sum over the `rows` by cohort differs from the yearly `totals`."""
    summed = rows.group_by(keys).agg(pl.col(amounts).sum())
    joined = totals.select(*keys, *amounts).join(summed, on=keys, how="full", coalesce=True)
    table = joined.fill_null(0).sort(keys).collect()
    problems = []
    for amount in amounts:
        by_cohort = f"{amount}_right"  # The join gives this name to the column of `summed`.
        is_close = (pl.col(amount) - pl.col(by_cohort)).abs() <= TOLERANCE * pl.col(amount) + 1e-200
        for row in table.filter(~is_close).iter_rows(named=True):
            names = ", ".join(f"{key} {row[key]}" for key in keys)
            problems.append(
                f"{names}: {amount} come to {row[by_cohort]:.10g} "
                f"by cohort, and to {row[amount]:.10g} for the year"
            )
    return problems
