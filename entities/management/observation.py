"""What a survey found, and what can be forecast from it."""

from typing import NamedTuple, Protocol

from attrs import define, field

from limanda.sim.batch import Array
from limanda.sim.copying import SHARED
from limanda.sim.reactions import Signal
from limanda.sim.record.recorder import Cause


class Advice(NamedTuple):
    """By replicate."""

    tonnes: Array
    limit: Array
    """What will keep the F from being the one asked for, or "" for nothing."""


class Forecast(Protocol):
    """A manager's, from one observation to one decision."""

    def spawning_biomass(self) -> Array: ...

    def advice_for(self, fbar: Array, where: Array) -> Advice: ...


class Basis(Protocol):
    """What is kept of a survey's day, to forecast from."""

    def forecast(self, manager: str, start: int) -> Forecast:
        """For a decision that is taken now, and takes effect at the tick `start`."""


@define(eq=False)
class Observation:
    """One survey's results, by replicate."""

    tick: int
    index: Array
    ssb: Array | None
    """On the survey's day."""
    biomass: Array
    cause: Cause
    areas: Array = field(metadata=SHARED)
    error: Array
    lengths: Array | None
    sample: Array | None
    """Counts over (replicate, cell)."""
    basis: Basis | None = field(default=None, init=False)
    """It is there for as long as some manager could need it."""


@define(eq=False)
class Observed(Signal):
    entity: str
    observation: Observation
