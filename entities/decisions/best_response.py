"""Decisions that depend on each other: catch targets, and fleets that equalise their catch rates."""

import warnings
from collections.abc import Mapping

import numpy as np
from attrs import define, field

from limanda.entities.decisions.catch_targets import CatchTargetSolver
from limanda.entities.decisions.controller import FleetController
from limanda.entities.decisions.equal_cpue import iterate_best_responses
from limanda.sim.batch import Array, Mask
from limanda.sim.engine import Engine


@define(eq=False)
class BestResponseSolver:
    """The fleets answer each other in turn, until none would change."""

    engine: Engine
    targets: Mapping[str, CatchTargetSolver]
    equal_cpue_masks: Mapping[FleetController, Array]
    """With the replicates in which each may move."""
    _effort_scales: dict[str, Array] = field(factory=dict, init=False)
    """Each target's first effort, which puts efforts on one scale with shares."""

    def solve(self, mask: Mask) -> None:
        if len(self.equal_cpue_masks) + len(self.targets) < 2:
            self._run_round(mask)
            return
        # From no effort, targets rise to the least that meets them. From a high one they could stay there.
        for target in self.targets.values():
            target.fleet.set_effort(target.fleet.effort_level * ~mask, target.fleet.area_shares)
        if (unsettled := iterate_best_responses(self._best_responses, self._apply_choices, mask)).any():
            if self.engine.is_main_run:
                names = ", ".join(
                    sorted({*self.targets, *(controller.name for controller in self.equal_cpue_masks)})
                )
                warnings.warn(
                    f"the fleets {names} found no exact balance on {self.engine.date}", stacklevel=1
                )
            if (
                self.equal_cpue_masks
            ):  # The targets at least are met, with the shares as they have come to lie.
                BestResponseSolver(self.engine, self.targets, {}).solve(unsettled)

    def _run_round(self, mask: Mask) -> None:
        """They take their turns by name, so that the order of their listing cannot pick among balances."""
        controllers = {controller.name: controller for controller in self.equal_cpue_masks}
        for name in sorted({*self.targets, *controllers}):
            if name in self.targets:
                self.targets[name].solve(mask)
            if name in controllers:
                controllers[name].equalise_cpue(mask & self.equal_cpue_masks[controllers[name]])

    def _best_responses(self, mask: Mask) -> Array:
        """Play a round, and give all the shares and then all the efforts, over (replicate, choice)."""
        self._run_round(mask)
        choices = [controller.fleet.area_shares for controller in self.equal_cpue_masks]
        for name, target in self.targets.items():
            level = target.fleet.effort_level
            choices.append(
                (level / self._effort_scales.setdefault(name, np.where(level > 0, level, 1.0)))[:, None]
            )
        replicates = np.ones((self.engine.batch.size, 1))
        return np.concatenate([each * replicates for each in choices], axis=1)

    def _apply_choices(self, choices: Array) -> None:
        for controller in self.equal_cpue_masks:
            fleet = controller.fleet
            shares, choices = np.hsplit(choices, [len(fleet.areas)])
            fleet.set_effort(fleet.effort_level, shares)
        for (name, target), level in zip(self.targets.items(), choices.T, strict=True):
            target.fleet.set_effort(level * self._effort_scales[name], target.fleet.area_shares)
