"""Rules for which ground a vessel fishes next. The first follows POSEIDON (Bailey et al. 2019)."""

from collections.abc import Callable
from typing import Annotated, ClassVar

import numpy as np

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, Proportion, Within
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.vessels.ground_choice.choice_set import (
    NONE,
    ChoiceReason,
    ChoiceSet,
    ChosenGrounds,
    beats,
)
from limanda.entities.vessels.ground_choice.view import VesselView
from limanda.sim.batch import safe_divide


@settings
class GroundChoice(Settings):
    """A built-in rule counts for the vessels that know of a trip that would pay."""

    tag_key: ClassVar[str] = "rule"
    starts_near: ClassVar[bool] = True
    """Whether a vessel that knows no ground first tries one near its port."""

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        raise NotImplementedError


@settings
class ExploreImitate(GroundChoice):
    """With the chance `explore`, a vessel tries a ground up to `reach` cells from its usual one. Otherwise,
    with the chance `imitate`, it follows the friend who does best, if that is better than its own ground.
    Otherwise it keeps to that, or goes to the best that it knows if that is closed or no longer pays.

    Vessels differ: half go no further than the square root of the reach, which by default is the grid's
    longer side. On named areas they try any other.
    """

    explore: Proportion = 0.2
    imitate: Proportion = 1.0
    reach: Annotated[int, Within(1, 1000, whole=True)] | None = None

    tag: ClassVar[str] = "explore-imitate"

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        own = choice_set.score_of(choice_set.usual)
        leader, top = np.full(len(choice_set), NONE), own
        for friend in choice_set.friends.T:
            theirs = choice_set.score_of(friend)
            leader, top = np.where(beats(theirs, top), friend, leader), np.maximum(theirs, top)
        explores, imitates = choice_set.chances(self.explore, self.imitate)
        is_content = own > -np.inf
        return (
            ChosenGrounds.of(choice_set.nearby(explores & is_content, self.reach), ChoiceReason.exploring)
            .otherwise(np.where(imitates, leader, NONE), ChoiceReason.following_a_friend)
            .otherwise(
                choice_set.usual
                if is_content.all()
                else np.where(is_content, choice_set.usual, choice_set.best()),
                ChoiceReason.a_known_ground,
            )
        )


@settings
class BestKnown(GroundChoice):
    """The best ground that it knows or, with the chance `explore`, one of which it has no recent news."""

    explore: Proportion = 0.1

    tag: ClassVar[str] = "best-known"

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        return _exploring(choice_set, self.explore).otherwise(choice_set.best(), ChoiceReason.a_known_ground)


@settings
class LogitChoice(GroundChoice):
    """Each ground that it knows to pay has the weight exp(`sensitivity` x its score / the best score).

    With the chance `explore` it tries one of which it has no recent news.
    """

    sensitivity: NonNegative = 5.0
    explore: Proportion = 0.1

    tag: ClassVar[str] = "logit"

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        scores, everyone = np.where(choice_set.pays, choice_set.scores, 0.0), np.arange(len(choice_set))
        relative = safe_divide(scores, np.abs(scores).max(1, keepdims=True))
        # The largest of utilities with Gumbel errors is drawn with just those weights.
        errors = -np.log(-np.log(choice_set.draw("whim", everyone, scores.shape[1])))
        utility = np.where(
            choice_set.pays, choice_set.by_vessel(self.sensitivity)[:, None] * relative + errors, -np.inf
        )
        chosen = choice_set.known[everyone, utility.argmax(1)]
        return _exploring(choice_set, self.explore).otherwise(chosen, ChoiceReason.a_known_ground)


@settings
class RandomChoice(GroundChoice):
    """Any open ground that it does not know to be poor."""

    tag: ClassVar[str] = "random"
    starts_near: ClassVar[bool] = False

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        return ChosenGrounds.of(
            choice_set.anywhere(np.asarray(choice_set.pays.any(1)), new=False), ChoiceReason.as_the_rule_gave
        )


@settings
class ChoiceFunction(GroundChoice):
    """Your own rule: `function(view)` gives a ground from a `VesselView`, or None to stay in port."""

    function: Callable[[VesselView], object]

    tag: ClassVar[str] = "function"

    def _check(self) -> None:
        if getattr(self.function, "works_on_arrays", False):
            raise SettingError("a choice is one vessel's, so it cannot be marked @on_arrays", "function")


def _exploring(choice_set: ChoiceSet, chance: float) -> ChosenGrounds:
    explores = choice_set.chances(chance)[0] & choice_set.pays.any(1)
    return ChosenGrounds.of(choice_set.anywhere(explores, new=True), ChoiceReason.exploring)
