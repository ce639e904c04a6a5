"""An action that comes into force, and ends."""

from attrs import define

from limanda.entities.events.management import RegulationBegan, RegulationEnded
from limanda.entities.timeline.levers import ActionTargets
from limanda.entities.timeline.schedule import Action
from limanda.sim.batch import Array
from limanda.sim.engine import Engine
from limanda.sim.record.recorder import Cause


@define(eq=False)
class ActiveRegulation:
    """It is the key under which the action's restrictions are held."""

    engine: Engine
    levers: ActionTargets
    action: Action
    description: str | Array

    def begin(self) -> Cause:
        event = RegulationBegan(entity="timeline", action=self.action.tag, description=self.description)
        with self.engine.because(cause := self.engine.post(event)):
            self.action.begin(self.levers, self)
        return cause

    def end(self) -> None:
        event = RegulationEnded(entity="timeline", action=self.action.tag, description=self.description)
        with self.engine.because(self.engine.post(event)):
            self.action.end(self.levers, self)
