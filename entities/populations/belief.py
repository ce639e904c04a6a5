"""How a manager's picture of a stock departs from the truth."""

from attrs import field, frozen

from limanda.entities.parameters.values import Value
from limanda.sim.batch import Array
from limanda.sim.copying import SHARED


@frozen(eq=False)
class PerceivedStock:
    """Arrays are by replicate. What is None is as it really is."""

    error: Array
    """The fish believed in for each that there is, over (replicate, age). All ages may share one."""
    bias: Array
    """The part of that which later surveys are expected to show too."""
    areas: Array = field(metadata=SHARED)
    """Those that are known."""
    recruits: Array | None = None
    """In each year to come. Where they are NaN, they are the recent ones."""
    natural_mortality: Value | None = None
    r: Array | None = None
    k: Array | None = None
