"""Rules for which ground a vessel fishes next. The first follows POSEIDON (Bailey et al. 2019)."""

from collections.abc import Callable
from typing import Annotated, ClassVar

import numpy as np

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, NumberInRange, Proportion
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.vessels.ground_choice.choice_set import (
    NO_INDEX,
    ChoiceReason,
    ChoiceSet,
    ChosenGrounds,
    is_clearly_greater,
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
    reach: Annotated[int, NumberInRange(1, 1000, is_integer=True)] | None = None

    tag: ClassVar[str] = "explore-imitate"

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        own = choice_set.score_of(choice_set.usual_ground)
        leader, top = np.full(len(choice_set), NO_INDEX), own
        for friend in choice_set.friends_grounds.T:
            theirs = choice_set.score_of(friend)
            leader, top = np.where(is_clearly_greater(theirs, top), friend, leader), np.maximum(theirs, top)
        explores, imitates = choice_set.draw_bernoulli(self.explore, self.imitate)
        is_content = own > -np.inf
        return (
            ChosenGrounds.with_reason(
                choice_set.random_nearby_ground(explores & is_content, self.reach), ChoiceReason.exploring
            )
            .with_fallback(np.where(imitates, leader, NO_INDEX), ChoiceReason.following_a_friend)
            .with_fallback(
                choice_set.usual_ground
                if is_content.all()
                else np.where(is_content, choice_set.usual_ground, choice_set.best_ground()),
                ChoiceReason.a_known_ground,
            )
        )


@settings
class BestKnown(GroundChoice):
    """The best ground that it knows or, with the chance `explore`, one of which it has no recent news."""

    explore: Proportion = 0.1

    tag: ClassVar[str] = "best-known"

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        return _choose_exploration_grounds(choice_set, self.explore).with_fallback(
            choice_set.best_ground(), ChoiceReason.a_known_ground
        )


@settings
class LogitChoice(GroundChoice):
    """Each ground that it knows to pay has the weight exp(`sensitivity` x its score / the best score).

    With the chance `explore` it tries one of which it has no recent news.
    """

    sensitivity: NonNegative = 5.0
    explore: Proportion = 0.1

    tag: ClassVar[str] = "logit"

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        scores, everyone = (
            np.where(choice_set.is_profitable, choice_set.scores, 0.0),
            np.arange(len(choice_set)),
        )
        relative = safe_divide(scores, np.abs(scores).max(1, keepdims=True))
        # The largest of utilities with Gumbel errors is drawn with just those weights.
        errors = -np.log(-np.log(choice_set.draw_uniform("whim", everyone, scores.shape[1])))
        utility = np.where(
            choice_set.is_profitable,
            choice_set.setting_per_vessel(self.sensitivity)[:, None] * relative + errors,
            -np.inf,
        )
        chosen = choice_set.known_grounds[everyone, utility.argmax(1)]
        return _choose_exploration_grounds(choice_set, self.explore).with_fallback(
            chosen, ChoiceReason.a_known_ground
        )


@settings
class RandomChoice(GroundChoice):
    """Any open ground that it does not know to be poor."""

    tag: ClassVar[str] = "random"
    starts_near: ClassVar[bool] = False

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        return ChosenGrounds.with_reason(
            choice_set.random_ground(np.asarray(choice_set.is_profitable.any(1)), new=False),
            ChoiceReason.as_the_rule_gave,
        )


@settings
class ChoiceFunction(GroundChoice):
    """Your own rule: `function(view)` gives a ground from a `VesselView`, or None to stay in port."""

    function: Callable[[VesselView], object]

    tag: ClassVar[str] = "function"

    def _check(self) -> None:
        if getattr(self.function, "works_on_arrays", False):
            raise SettingError("a choice is one vessel's, so it cannot be marked @on_arrays", "function")


def _choose_exploration_grounds(choice_set: ChoiceSet, chance: float) -> ChosenGrounds:
    explores = choice_set.draw_bernoulli(chance)[0] & choice_set.is_profitable.any(1)
    return ChosenGrounds.with_reason(choice_set.random_ground(explores, new=True), ChoiceReason.exploring)
