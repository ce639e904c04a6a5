"""What a script can do to the management of a fishery, as data, so that a forecast can do it again."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

from limanda.entities.fishing.access import Hold
from limanda.entities.timeline.change import Change
from limanda.entities.timeline.schedule import Action


class ScriptKey(NamedTuple):
    """The key of a script's stop or, with `areas`, its closure."""

    areas: Sequence[str] | None
    actor: Hashable


class Restraint(NamedTuple):
    """A script's hold on a fleet or, with None, the end of it."""

    fleet: str
    key: ScriptKey
    hold: Hold | None

    @property
    def is_natural(self) -> bool:
        return False


Deed: TypeAlias = Action | Change | Restraint
