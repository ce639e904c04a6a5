"""What a script can do to the management of a fishery, as data, so that a forecast can do it again."""

from collections.abc import Sequence
from typing import NamedTuple

from limanda.entities.fishing.access import Closure
from limanda.entities.timeline.change import ParameterChange
from limanda.entities.timeline.schedule import Action, ReplicateSpan
from limanda.sim.appointments import Ticks
from limanda.sim.batch import Array


class ScriptKey(NamedTuple):
    """The key of a script's stop or, with `areas`, of its closure."""

    areas: Sequence[str] | None
    moved: bool
    holder: int
    """Tells apart the scripts that hold the same at one time."""


class SetClosure(NamedTuple):
    """A script's hold on a fleet."""

    fleet: str
    hold: Closure
    holder: int


class ApplyAction(NamedTuple):
    """An action that a script applies. One that happens once may differ between replicates."""

    action: Action
    span: ReplicateSpan | None = None
    description: str | Array | None = None


class TieUp(NamedTuple):
    """A vessel is tied up for some reason or, with none, untied."""

    fleet: str
    vessel: int
    reason: str | Array | None


type ScriptAction = ApplyAction | ParameterChange | SetClosure | TieUp


class RecordedAction(NamedTuple):
    ticks: Ticks
    where: Array
    deed: ScriptAction

    def is_known_on(self, tick: int) -> bool:
        """Whether a manager knows of it."""
        if isinstance(self.deed, ApplyAction):
            return self.deed.action.foreseen_on(tick)
        return isinstance(self.deed, SetClosure | TieUp) or not self.deed.is_natural
