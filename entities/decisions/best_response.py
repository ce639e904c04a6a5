"""Solves together the decisions of fleets that depend on each other, because they fish the same stocks.

The effort that takes a catch target depends on what the other fleets take. So do the shares that equalise
catch per unit of effort (CPUE) between areas. The `DecisionScheduler` makes a `BestResponseSolver` whenever
such decisions are due. See `limanda.sim.batch` for masks and clocks by replicate.
"""

import warnings
from collections.abc import Mapping

import numpy as np
from attrs import define, field

from limanda.entities.decisions.catch_targets import CatchTargetSolver
from limanda.entities.decisions.controller import FleetController
from limanda.entities.decisions.equal_cpue import iterate_best_responses
from limanda.sim.batch import Array, ByReplicate, Mask
from limanda.sim.engine import Engine


@define(eq=False)
class BestResponseSolver:
    """Finds efforts and shares from which no fleet would move, by letting the fleets respond in turn."""

    engine: Engine
    targets: Mapping[str, CatchTargetSolver]
    """The catch targets to meet, by fleet."""
    equal_cpue_masks: Mapping[FleetController, Mask]
    """The fleets that equalise their CPUE, each with the replicates in which it may move."""
    _effort_scales: dict[str, ByReplicate] = field(factory=dict, init=False)
    """Each target's effort in the first round. Efforts are divided by this, to be on the scale of shares."""

    def solve(self, mask: Mask) -> None:
        """Set the fleets' efforts and shares in the replicates of `mask`, and warn if there is no balance."""
        if len(self.equal_cpue_masks) + len(self.targets) < 2:
            self._run_round(mask)
            return
        # Starting from zero, efforts rise to the least that meets the targets. A high start could stay high.
        for target in self.targets.values():
            target.fleet.set_effort(target.fleet.effort_level * ~mask, target.fleet.area_shares)
        is_unsettled = iterate_best_responses(self._best_responses, self._apply_choices, mask)
        if not is_unsettled.any():
            return
        if self.engine.is_main_run:
            fleets = {*self.targets, *(controller.name for controller in self.equal_cpue_masks)}
            names = ", ".join(sorted(fleets))
            warnings.warn(f"the fleets {names} found no exact balance on {self.engine.date}", stacklevel=1)
        if self.equal_cpue_masks:
            # Meet the catch targets at least, with the shares left as they are.
            BestResponseSolver(self.engine, self.targets, equal_cpue_masks={}).solve(is_unsettled)

    def _run_round(self, mask: Mask) -> None:
        """Let each fleet respond once to the others.

        Fleets take turns in order of name. So where there are several balances, the order in which the
        scenario lists the fleets does not decide which is found.
        """
        controllers = {controller.name: controller for controller in self.equal_cpue_masks}
        for name in sorted({*self.targets, *controllers}):
            if name in self.targets:
                self.targets[name].solve(mask)
            if name in controllers:
                controllers[name].equalise_cpue(mask & self.equal_cpue_masks[controllers[name]])

    def _best_responses(self, mask: Mask) -> Array:
        """Play a round, and give all the shares and then all the scaled efforts, over (replicate, choice)."""
        self._run_round(mask)
        choices = [controller.fleet.area_shares for controller in self.equal_cpue_masks]
        for name, target in self.targets.items():
            level = target.fleet.effort_level
            scale = self._effort_scales.setdefault(name, np.where(level > 0, level, 1.0))
            choices.append((level / scale)[:, None])
        all_rows = np.ones((self.engine.batch.size, 1))
        return np.concatenate([columns * all_rows for columns in choices], axis=1)

    def _apply_choices(self, choices: Array) -> None:
        """Set the fleets' shares and efforts from an array in the form that `_best_responses` gives."""
        for controller in self.equal_cpue_masks:
            fleet = controller.fleet
            shares, choices = np.hsplit(choices, [len(fleet.areas)])
            fleet.set_effort(fleet.effort_level, shares)
        for (name, target), level in zip(self.targets.items(), choices.T, strict=True):
            target.fleet.set_effort(level * self._effort_scales[name], target.fleet.area_shares)
