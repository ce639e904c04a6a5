"""Finds the values that a user gives in vain, because something else in the scenario takes their place.

A value is *overruled* by a draw under `uncertain` that replaces it, by `set` entries of the timeline that
replace it for the whole run, or by another change that is made with it. Draws and entries that multiply a
value leave it its effect, and so may the start of a run (see `first_day.py`). The functions here give
sentences, and their callers warn with them or refuse.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from limanda.entities import CatchAtAge, Set
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.keys import (
    is_same,
    is_within_key,
    join_key,
    split_key,
    stated_value,
    to_table,
)
from limanda.entities.parameters.settings import Settings
from limanda.entities.timeline.schedule import Action
from limanda.scenarios.first_day import is_mortality_assumed, is_stated_value_used
from limanda.sim.clock import to_date, to_tick


class _Replacement(NamedTuple):
    """A draw or a timeline entry that stands in for the value at a key, throughout a run."""

    key: str
    section: str
    """Where it is in the scenario: "uncertain" or "timeline"."""
    source: Settings
    explanation: str
    """The words that follow the overruled key, with the cause and the way out."""


def explain_if_overruled(scenario: ModelSettings, key: str) -> str | None:
    """Say why no value at a dotted key would hold in a scenario, in words to follow the key. Or give None."""
    replacements = _replacements(scenario)
    return next((found.explanation for found in replacements if is_within_key(key, found.key)), None)


def overruled_changes(changes: Mapping[str, object], before: object, after: ModelSettings) -> Iterator[str]:
    """Yield a sentence for each of some changes, or each part of one, that is overruled.

    Parameters
    ----------
    changes
        The new values by dotted key, in the order in which they were applied.
    before
        The settings before the changes, or the table of a scenario file.
    after
        The scenario with the changes.
    """
    for earlier, later in combinations(changes, 2):
        # Taking an item out of a list, and then the one that has moved into its place, overrules nothing.
        if changes[earlier] is not None and is_within_key(earlier, later):
            yield f"{earlier} has no effect, as {later} comes after it and replaces it. Give that key first"
    changed_sections = {split_key(key)[0] for key in changes}
    for replacement in _replacements(after):
        for key, value in changes.items():
            if value is not None and is_within_key(key, replacement.key):
                yield f"{key} {replacement.explanation}"
            elif is_within_key(replacement.key, key):
                given, old = _part_of(value, key, replacement.key), _part_of(before, None, replacement.key)
                # A table that comes with its own draws needs placeholders for them.
                is_placeholder = old is None and replacement.section in changed_sections
                if given is not None and not is_placeholder and not _are_equal(given, old):
                    yield f"{replacement.key} {replacement.explanation}"


def overruled_parts_of_sweep(vary: Mapping[str, Sequence[object]]) -> Iterator[str]:
    """Yield a sentence for each varied key that replaces a part in which an earlier key's values differ."""
    for outer, inner in combinations(vary, 2):
        if is_within_key(inner, outer):
            first, *others = (_part_of(to_table(value), outer, inner) for value in vary[outer])
            if not all(_are_equal(first, other) for other in others):
                yield (
                    f"the values of {outer} differ in {inner}, to no effect, because that key is varied too "
                    "and replaces theirs. Vary it in one place only"
                )


def overruled_differences(scenarios: Iterable[ModelSettings]) -> Iterator[str]:
    """Yield a sentence for each key in which some scenarios differ, but which they all replace alike."""
    seen: dict[tuple[str, ...], list[tuple[Settings, object]]] = {}
    for scenario in scenarios:
        for key, _, source, explanation in _replacements(scenario):
            value = _part_of(scenario, None, key)
            alike = seen.setdefault(split_key(key), [])
            earlier = [stated for other, stated in alike if is_same(other, source)]
            if not earlier:
                alike.append((source, value))
            elif not _are_equal(value, earlier[0]):
                yield f"{key} {explanation}"


def overruled_draws(scenario: ModelSettings) -> Iterator[str]:
    """Yield a sentence for each draw that is replaced, or whose placeholder an assessment assumes."""
    parameters = scenario._uncertain_parameters
    if not parameters:
        return
    on_timeline = list(_replacements_on_timeline(scenario))
    drawn = {split_key(parameter.key) for parameter in parameters if not parameter.multiply}
    for parameter in parameters:
        parts = split_key(parameter.key)
        for replacement in on_timeline:
            if is_within_key(parameter.key, replacement.key):
                yield f"the draw of {parameter.key} {replacement.explanation}"
        for length in range(1, len(parts)):
            if parts[:length] in drawn:
                outer = join_key(*parts[:length])
                yield f"the draw of {parameter.key} is replaced by the draw of {outer}. Take one of them out"
    for name, manager in scenario.managers.items():
        if not isinstance(manager.assessment, CatchAtAge) or manager.assessment.natural_mortality is not None:
            continue
        key = join_key("stocks", manager.stock, "natural_mortality")
        for parameter in parameters:
            if not parameter.multiply and is_within_key(parameter.key, key):
                stated = _part_of(scenario, None, parameter.key)
                if not isinstance(stated, float) or not np.isclose(stated, parameter._median, rtol=0.05):
                    yield (
                        f"the assessment of {name} assumes {key} as the scenario states it, which is not the "
                        f"median of its draws. Give managers.{name}.assessment.natural_mortality to say what "
                        "it is to assume"
                    )


def overruled_in_branch(old: Sequence[Action], new: Sequence[Action], years: Sequence[int]) -> Iterator[str]:
    """Yield a sentence for each new `set` of a branch that a yearly entry of the old timeline will undo."""
    start, end = to_tick(years[0]), to_tick(years[1] + 1)
    for change in (action for action in new if isinstance(action, Set) and action.when is None):
        for position, action in _dated_replacing_entries(old):
            if not is_within_key(change.key, action.key):
                continue
            clashes = (
                span.start
                for own in change.spans(start, end)[-1:]
                for span in action.spans(start, end)
                if own.start < span.start < min(own.stop, span.repealed)
            )
            if (tick := next(clashes, None)) is not None:
                yield (
                    f"the branch's change to {change.key} is replaced on {to_date(tick)} by "
                    f"timeline.{position}, which repeats each year. Give repeal=True to end that entry"
                )


def _replacements(scenario: ModelSettings) -> Iterator[_Replacement]:
    """Yield each draw and timeline entry that replaces a stated value for the whole run."""
    for parameter in scenario._uncertain_parameters:
        section, stock, name, *_ = (*split_key(parameter.key), "", "")
        is_assumed = (section, name) == ("stocks", "natural_mortality") and is_mortality_assumed(
            scenario, stock
        )
        if not parameter.multiply and not is_assumed:
            explanation = (
                "is drawn under uncertain too, and those draws replace every value that it is given. "
                "Take it out of uncertain, or draw a factor on it with multiply = true"
            )
            yield _Replacement(parameter.key, "uncertain", parameter, explanation)
    yield from _replacements_on_timeline(scenario)


def _replacements_on_timeline(scenario: ModelSettings) -> Iterator[_Replacement]:
    """Yield the entries that set a key from the run's first instant, if its stated value is never used."""
    start, end = to_tick(scenario.years[0]), to_tick(scenario.years[1] + 1)
    entries = [
        (position, action, [span for span in action.spans(start, end) if span.start < span.repealed])
        for position, action in _dated_replacing_entries(scenario.timeline)
    ]
    for position, action, spans in entries:
        if not spans or spans[0].start > start:
            continue
        covering = [(other, times) for _, other, times in entries if is_within_key(action.key, other.key)]
        if is_stated_value_used(scenario, action.key, [other for other, _ in covering]):
            continue
        replaced_until = start
        for span in sorted(span for _, times in covering for span in times):
            if span.start <= replaced_until:
                replaced_until = max(replaced_until, span.stop)
        if replaced_until >= end:
            explanation = (
                f"is replaced from the first day of the run by timeline.{position}, which sets {action.key}. "
                f"Change timeline.{position}.value instead, or give that entry a factor or a later date"
            )
            yield _Replacement(action.key, "timeline", action, explanation)


def _dated_replacing_entries(timeline: Sequence[Action]) -> Iterator[tuple[int, Set]]:
    """Yield each `set` that has a value and no condition, with its position."""
    for position, action in enumerate(timeline):
        if isinstance(action, Set) and action.factor is None and action.when is None:
            yield position, action


def _part_of(value: object, key: str | None, inner_key: str) -> object:
    """Give what stands at `inner_key` in the value for `key`, or with None in a whole scenario."""
    depth = 0 if key is None else len(split_key(key))
    return stated_value(value, split_key(inner_key)[depth:])


def _are_equal(one: object, other: object) -> bool:
    """Whether two values are the same, although one may be a whole number and the other a float."""
    if isinstance(one, int | float) and isinstance(other, int | float):
        return one == other
    return is_same(to_table(one), to_table(other))
