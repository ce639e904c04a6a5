"""The rules by which a vessel chooses the ground that it fishes next.

Each rule is a value of the key `choice` of `Trips`. A built-in rule is given a `ChoiceSet`, and chooses for
many vessels at once. `ChoiceFunction` wraps a user's own function instead. The default rule,
`ExploreImitate`, follows the POSEIDON model (Bailey et al. 2019).

A ground's *score* is the profit that a vessel expects from a trip there, less the lease value of the quota
that the trip uses, divided by the days from one departure to the next.
"""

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
from limanda.sim.batch import as_array, safe_divide


@settings
class GroundChoice(Settings):
    """The base class of the rules for choosing a ground.

    A built-in rule decides only for the vessels that know of a profitable trip. `GroundChooser` ignores its
    answer for the other vessels, which wait in port and now and then try their luck.
    """

    tag_key: ClassVar[str] = "rule"
    starts_near: ClassVar[bool] = True
    """Whether a vessel that knows no profitable ground first tries a ground near its port."""

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        """Return a ground, and the reason for it, for each vessel of the choice set."""
        raise NotImplementedError


@settings
class ExploreImitate(GroundChoice):
    """A rule by which a vessel explores near its usual ground, imitates a friend, or stays where it is.

    A vessel may try a ground near its usual one, and goes back afterwards if it did worse there. Otherwise it
    may follow the friend whose ground scores best, if that is better than its own. Otherwise it keeps to its
    usual ground or, if that is closed or no longer pays, goes to the best ground that it knows. The rule
    follows the POSEIDON model (Bailey et al. 2019).

    Parameters
    ----------
    explore
        The chance that a vessel explores on a trip.
    imitate
        The chance that a vessel which does not explore follows a friend who does better.
    reach
        The most grid cells that a vessel goes from its usual ground to explore. The default is the grid's
        longer side. Vessels differ, and half of them go no further than the square root of the reach. With
        named areas, a vessel may try any other area.
    """

    explore: Proportion = 0.2
    imitate: Proportion = 1.0
    reach: Annotated[int, NumberInRange(1, 1000, is_integer=True)] | None = None

    tag: ClassVar[str] = "explore-imitate"

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        """Return for each vessel a ground to explore, or else a friend's better one, or else a known one."""
        usual_score = choice_set.score_of(choice_set.usual_ground)
        better_ground = np.full(len(choice_set), NO_INDEX)
        top_score = usual_score
        for friends_ground in choice_set.friends_grounds.T:
            score = choice_set.score_of(friends_ground)
            better_ground = np.where(is_clearly_greater(score, top_score), friends_ground, better_ground)
            top_score = np.maximum(score, top_score)

        explores, imitates = choice_set.draw_bernoulli(self.explore, self.imitate)
        usual_pays = usual_score > -np.inf
        explored = choice_set.random_nearby_ground(explores & usual_pays, self.reach)
        imitated = np.where(imitates, better_ground, NO_INDEX)
        known = choice_set.usual_ground
        if not usual_pays.all():
            known = np.where(usual_pays, known, choice_set.best_ground())
        return (
            ChosenGrounds.with_reason(explored, ChoiceReason.exploring)
            .with_fallback(imitated, ChoiceReason.following_a_friend)
            .with_fallback(known, ChoiceReason.a_known_ground)
        )


@settings
class BestKnown(GroundChoice):
    """A rule by which a vessel goes to the ground with the most profit a day of those that it knows.

    Parameters
    ----------
    explore
        The chance that the vessel instead tries a random ground of which it has no recent news.
    """

    explore: Proportion = 0.1

    tag: ClassVar[str] = "best-known"

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        """Return for each vessel a ground to explore, or else its best known ground."""
        explored = _choose_exploration_grounds(choice_set, self.explore)
        return explored.with_fallback(choice_set.best_ground(), ChoiceReason.a_known_ground)


@settings
class LogitChoice(GroundChoice):
    """A rule by which a vessel draws one of the grounds that it knows to pay, favouring the better ones.

    This is a multinomial logit model. Each ground has the weight exp(`sensitivity` x its score / the best
    score), where a score is the expected profit a day.

    Parameters
    ----------
    sensitivity
        How strongly a vessel favours better grounds. At 0, all grounds that pay are equally likely.
    explore
        The chance that the vessel instead tries a random ground of which it has no recent news.
    """

    sensitivity: NonNegative = 5.0
    explore: Proportion = 0.1

    tag: ClassVar[str] = "logit"

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        """Return for each vessel a ground to explore, or else a known ground drawn by its logit weight."""
        positions = np.arange(len(choice_set))
        scores = np.where(choice_set.is_profitable, choice_set.scores, 0.0)
        best_score = np.where(choice_set.is_profitable, scores, -np.inf).max(1, keepdims=True)
        relative_scores = safe_divide(scores, np.abs(best_score))
        # Taking the largest of utilities with Gumbel errors draws each ground with exactly its logit weight.
        gumbel_errors = -np.log(-np.log(choice_set.draw_uniform("whim", positions, scores.shape[1])))
        sensitivity = choice_set.setting_per_vessel(self.sensitivity)[:, None]
        utility = np.where(choice_set.is_profitable, sensitivity * relative_scores + gumbel_errors, -np.inf)
        drawn = choice_set.known_grounds[positions, utility.argmax(1)]
        explored = _choose_exploration_grounds(choice_set, self.explore)
        return explored.with_fallback(drawn, ChoiceReason.a_known_ground)


@settings
class RandomChoice(GroundChoice):
    """A rule by which a vessel goes at random to any open ground that it does not know to be unprofitable."""

    tag: ClassVar[str] = "random"
    starts_near: ClassVar[bool] = False

    def choose(self, choice_set: ChoiceSet) -> ChosenGrounds:
        """Return a random ground for each vessel that knows of a profitable trip."""
        knows_profitable_trip = as_array(choice_set.is_profitable.any(1))
        grounds = choice_set.random_ground(knows_profitable_trip, new=False)
        return ChosenGrounds.with_reason(grounds, ChoiceReason.as_the_rule_gave)


@settings
class ChoiceFunction(GroundChoice):
    """A rule that leaves the choice of ground to a function of your own.

    Parameters
    ----------
    function
        Called as `function(view)` with one vessel's `VesselView`. It returns an area's name or position, a
        zone or weights by area to draw from, or None to stay in port until the next day. The vessel obeys
        even where a trip does not pay, but stays in port if the ground is closed.
    """

    function: Callable[[VesselView], object]

    tag: ClassVar[str] = "function"

    def _check(self) -> None:
        if getattr(self.function, "works_on_arrays", False):
            raise SettingError("a choice is one vessel's, so it cannot be marked @on_arrays", "function")


def _choose_exploration_grounds(choice_set: ChoiceSet, chance: float) -> ChosenGrounds:
    """With a given chance, send each vessel to a ground of which it has no recent news.

    Only vessels that know of a profitable trip explore. All that do not explore get `NO_INDEX`.
    """
    explores = choice_set.draw_bernoulli(chance)[0] & choice_set.is_profitable.any(1)
    return ChosenGrounds.with_reason(choice_set.random_ground(explores, new=True), ChoiceReason.exploring)
