"""The period that an open-access fleet grows from."""

from attrs import define

from limanda.entities.behaviour.effort import OpenAccess
from limanda.entities.behaviour.experience import DecisionPeriod
from limanda.entities.parameters.keys import is_same


@define(eq=False)
class OpenAccessState:
    """Open access starts from its `initial` effort, and goes on from the last period that it mostly governed.

    So a fleet that was held to another effort for a while takes up where it left off.
    """

    _since: int
    last: DecisionPeriod | None = None
    _initial: float | None = None
    _in_force: bool = False
    _lead: int = 0
    """The ticks of this period under open access, less those under other rules."""

    def follow(self, effort: object, tick: int) -> None:
        self._count_up_to(tick)
        self._in_force = isinstance(effort, OpenAccess)
        if isinstance(effort, OpenAccess) and not is_same(effort.initial, self._initial):
            self.last, self._initial, self._lead = None, effort.initial, -abs(self._lead)

    def begin_period(self, ended: DecisionPeriod | None, tick: int) -> None:
        self._count_up_to(tick)
        if self._lead > 0:
            self.last = ended
        self._lead = 0

    def _count_up_to(self, tick: int) -> None:
        self._lead += (tick - self._since) * (1 if self._in_force else -1)
        self._since = tick
