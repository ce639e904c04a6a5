"""Decisions that depend on each other: catch targets, and fleets that equalise their catch rates."""

import warnings
from collections.abc import Mapping

import numpy as np
from attrs import define, field

from limanda.entities.decisions.catch_targets import CatchTargetSolver
from limanda.entities.decisions.controller import FleetController
from limanda.entities.decisions.equal_cpue import settle
from limanda.sim.batch import Array
from limanda.sim.engine import Engine


@define(eq=False)
class BestResponseSolver:
    """The fleets answer each other in turn, until none would change."""

    engine: Engine
    targets: Mapping[str, CatchTargetSolver]
    equalising: Mapping[FleetController, Array]
    """With the replicates in which each may move."""
    _units: dict[str, Array] = field(factory=dict, init=False)
    """Each target's first effort, which puts efforts on one scale with shares."""

    def resolve(self, mask: Array) -> None:
        if len(self.equalising) + len(self.targets) < 2:
            self._play(mask)
            return
        # From no effort, targets rise to the least that meets them. From a high one they could stay there.
        for target in self.targets.values():
            target.fleet.steer(target.fleet.level * ~mask, target.fleet.shares)
        if (unsettled := settle(self._respond, self._move_to, mask)).any():
            if self.engine.is_main_run:
                names = ", ".join(
                    sorted({*self.targets, *(controller.name for controller in self.equalising)})
                )
                warnings.warn(
                    f"the fleets {names} found no exact balance on {self.engine.date}", stacklevel=1
                )
            if self.equalising:  # The targets at least are met, with the shares as they have come to lie.
                BestResponseSolver(self.engine, self.targets, {}).resolve(unsettled)

    def _play(self, mask: Array) -> None:
        """They take their turns by name, so that the order of their listing cannot pick among balances."""
        controllers = {controller.name: controller for controller in self.equalising}
        for name in sorted({*self.targets, *controllers}):
            if name in self.targets:
                self.targets[name].solve(mask)
            if name in controllers:
                controllers[name].balance(mask & self.equalising[controllers[name]])

    def _respond(self, mask: Array) -> Array:
        """Play a round, and give all the shares and then all the efforts, over (replicate, choice)."""
        self._play(mask)
        choices = [controller.fleet.shares for controller in self.equalising]
        for name, target in self.targets.items():
            level = target.fleet.level
            choices.append((level / self._units.setdefault(name, np.where(level > 0, level, 1.0)))[:, None])
        replicates = np.ones((self.engine.batch.size, 1))
        return np.concatenate([each * replicates for each in choices], axis=1)

    def _move_to(self, choices: Array) -> None:
        for controller in self.equalising:
            fleet = controller.fleet
            shares, choices = np.hsplit(choices, [len(fleet.areas)])
            fleet.steer(fleet.level, shares)
        for (name, target), level in zip(self.targets.items(), choices.T, strict=True):
            target.fleet.steer(level * self._units[name], target.fleet.shares)
