"""A quota as it was given."""

from collections.abc import Hashable
from typing import NamedTuple

from attrs import define

from limanda.entities.management.terms import QuotaTerms
from limanda.entities.parameters.values import Yearly
from limanda.sim.batch import Array
from limanda.sim.record.recorder import Cause


class QuotaScope(NamedTuple):
    """Whom a quota binds and where, however that was spelt. A manager's quotas have a scope of their own.

    Quotas are set in the order of their scopes, which cannot depend on the order in which they came.
    """

    manager: str
    """Empty on the timeline."""
    stock: str
    fleets: tuple[str, ...]
    areas: tuple[str, ...]
    in_numbers: bool


@define(eq=False)
class QuotaSpec:
    key: Hashable
    terms: QuotaTerms
    amount: Yearly | Array
    cause: Cause
    scope: QuotaScope
    first_year: int
    """From which pooled years count."""
    where: Array
    """The replicates that it was given for, and has not ended in."""
    stops_all: bool
    """Whether it stops even the fleets that would fish on until another quota is taken."""
