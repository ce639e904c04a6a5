"""Runs the checks for unused settings over all the states of a model, and words the warning."""

import warnings
from collections.abc import Iterator, Sequence

from limanda.entities.checks.unused.entries import check_draws, check_entry, check_entry_against_fleets
from limanda.entities.checks.unused.fleets import check_fleets
from limanda.entities.checks.unused.management import check_managers, check_surveys
from limanda.entities.checks.unused.states import (
    ModelState,
    UnusedSetting,
    is_built_in,
    keys_overlap,
    possible_states,
)
from limanda.entities.checks.unused.stocks import check_environment, check_stocks
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.keys import split_key
from limanda.entities.parameters.settings import Settings, non_default_fields
from limanda.entities.timeline.actions import Set
from limanda.entities.timeline.schedule import Action

_ENTITY_CHECKS = (check_environment, check_stocks, check_fleets, check_surveys, check_managers)
"""The checks of the settings that can change during a run."""


def warn_of_unused_settings(model: ModelSettings) -> None:
    """Warn once of each setting of a model that was given, and that can have no effect in any run."""
    for unused in find_unused_settings(model):
        warn_of_unused(unused)


def warn_of_unused_action_keys(action: Action, model: ModelSettings) -> None:
    """Warn of the keys that can have no effect in an action which a script applies."""
    for unused in check_entry(ModelState(model), action):
        if _is_given(action, unused.key):
            warn_of_unused(unused._replace(key=f"{type(action).__name__}.{unused.key}"))


def warn_of_unused(unused: UnusedSetting) -> None:
    """Give the warning for one unused setting."""
    scope = f" {unused.scope}" if unused.scope else ""
    warnings.warn(f"{unused.key} has no effect{scope}: {unused.reason}.", stacklevel=1)


def find_unused_settings(model: ModelSettings) -> list[UnusedSetting]:
    """List the settings that are unused in every state of a model in which they are given.

    A script, or an action of the user's own, can change or read any stock, fleet, survey or manager. With
    either, only the checks that need none of those to stay as they are can be made.
    """
    states = possible_states(model)
    if not states:
        return []
    is_scripted = bool(model.processes) or not all(map(is_built_in, model.timeline))
    found = [] if is_scripted else [_with_source(unused, model) for unused in _unused_entity_keys(states)]
    for position in range(len(model.timeline)):
        found += _unused_entry_keys(states, position, is_scripted=is_scripted)
    return [*found, *check_draws(model)]


def _unused_entity_keys(states: Sequence[ModelState]) -> Iterator[UnusedSetting]:
    """Yield the unused settings of the stocks, fleets, surveys, managers and places."""
    by_state = [
        {unused.key: unused for check in _ENTITY_CHECKS for unused in check(state)} for state in states
    ]
    for key in dict.fromkeys(key for found in by_state for key in found):
        where_given = [
            found.get(key)
            for state, found in zip(states, by_state, strict=True)
            if _is_given(state.model, key)
        ]
        if where_given and where_given[0] and all(where_given):
            yield where_given[0]


def _unused_entry_keys(
    states: Sequence[ModelState], position: int, *, is_scripted: bool
) -> Iterator[UnusedSetting]:
    """Yield the unused keys of one entry of the timeline. A key of "" stands for the whole entry."""
    checks = [check_entry] if is_scripted else [check_entry, check_entry_against_fleets]

    def find(state: ModelState) -> dict[str, UnusedSetting]:
        action = state.model.timeline[position]
        return {unused.key: unused for check in checks for unused in check(state, action)}

    for key, unused in find(states[0]).items():
        is_given = not key or any(_is_given(state.model.timeline[position], key) for state in states)
        if is_given and all(key in find(state) for state in states[1:]):
            yield unused._replace(key=f"timeline.{position}.{key}".removesuffix("."))


def _is_given(source: Settings, key: str) -> bool:
    """Whether there is a value at a dotted key, other than its default."""
    value: object = source
    for part in split_key(key):
        given = dict(non_default_fields(value)) if isinstance(value, Settings) else value
        if not isinstance(given, dict) or part not in given:
            return False
        value = given[part]
    return True


def _with_source(unused: UnusedSetting, model: ModelSettings) -> UnusedSetting:
    """Add to a reason the entries of the timeline, or of `uncertain`, that give the setting a value."""
    sources = [
        f"timeline.{position}"
        for position, action in enumerate(model.timeline)
        if isinstance(action, Set) and keys_overlap(action.key, unused.key)
    ]
    sources += [
        f"uncertain.{position}"
        for position, entry in enumerate(model.uncertain)
        if any(keys_overlap(parameter.key, unused.key) for parameter in entry._parameters)
    ]
    if not sources:
        return unused
    return unused._replace(reason=f"{unused.reason}. It gets a value from {' and '.join(sources[:3])}")
