"""What becomes of a manager's decision in practice."""

import numpy as np
from attrs import define, field

from limanda.entities.events.management import Implemented
from limanda.entities.management.manager import Manager
from limanda.entities.management.mandate import EffortAllowance
from limanda.sim.batch import Array
from limanda.sim.engine import Engine
from limanda.sim.lasting import AR1Noise


@define(eq=False)
class ImplementationNoise:
    manager: str
    engine: Engine
    _deviates: AR1Noise = field(factory=AR1Noise, init=False)
    _latest: tuple[int, Array] | None = field(default=None, init=False)
    """The tick for which a deviate was last drawn, and that deviate."""

    def of(
        self, tonnes: Array, allowance: EffortAllowance | None, terms: Manager
    ) -> tuple[Array, EffortAllowance | None]:
        """With its error, whose event becomes the cause of what follows. A forecast knows only past ones."""
        engine, sigma = self.engine, terms.implementation_sigma
        errs = np.atleast_1d((sigma > 0) | (terms.implementation_bias != 1))
        # The revisions of a year share its error.
        drawn = engine.tick if len(terms.meetings) == 1 else terms.year.start_before(engine.tick)
        if not (errs.any() and engine.dice.knows(drawn)):
            return tonnes, allowance
        error = terms.implementation_bias * np.exp(sigma * self._deviate(drawn, terms) - sigma**2 / 2)
        tonnes = tonnes * error
        allowance = allowance and EffortAllowance(
            allowance.pace * error, allowance.total * error, allowance.year
        )
        amounts = {"tonnes": None, "effort": allowance.total} if allowance else {"tonnes": tonnes}
        cause = engine.post(Implemented(entity=self.manager, stock=terms.stock, **amounts), where=errs)
        engine.cause = cause if errs.all() else np.where(errs, cause, engine.cause)
        return tonnes, allowance

    def _deviate(self, tick: int, terms: Manager) -> Array:
        if self._latest is None or self._latest[0] != tick:
            drawn = self.engine.dice.normals(f"implementation of {self.manager}", tick)[:, 0]
            lasting = self._deviates.next(
                drawn, terms.implementation_autocorrelation, terms.implementation_sigma
            )
            self._latest = tick, lasting
        return self._latest[1]
