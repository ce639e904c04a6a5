"""Warns when a run starts from state that an earlier run has left in the user's code.

A rule that is an object, and counts its decisions in an attribute, begins its second run where the first
ended. The state is not reset, since the user may want to read it afterwards. It is remembered by
fingerprints, and a run that finds one of those again warns.
"""

from collections import deque
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from types import CodeType, FrameType

from limanda.entities.model import ModelSettings
from limanda.scenarios.running.code_walker import Scope
from limanda.scenarios.running.shared_state.inspector import find_user_code
from limanda.scenarios.running.shared_state.monitor import SharedStateMonitor
from limanda.sim.errors import outermost_limanda_frame, warn_user
from limanda.sim.user_code.code_names import nested_code

_ADVICE = "Keep what a rule remembers in view.memory, which starts empty, or make a new rule for each run"
_FORECAST_ADVICE = (
    "A manager's forecasts call the rule too, and so change that as well. "
    "Keep it in view.memory, of which each forecast gets a copy"
)
_left_in_rules: deque[Hashable] = deque(maxlen=1000)
"""The fingerprints of the state that runs have left in rule objects, default arguments and the like."""


@contextmanager
def tracking_leftover_state(scenario: ModelSettings) -> Iterator[None]:
    """Warn if the run in a `with` block starts from what an earlier one left, and remember what it leaves.

    Users can see and reset their own variables between two calls of `run`. So those count only within one
    call of limanda that makes several runs, such as `compare` or `tune`.
    """
    if not (roots := find_user_code(scenario)):
        yield
        return
    call, _ = outermost_limanda_frame()
    # An extra variable in that frame lasts just as long as the call does.
    left_in_variables = call.f_locals.setdefault("_left_in_variables", [])
    monitor = SharedStateMonitor(roots, skips_large_data=True)
    before = [snapshot.fingerprints() for snapshot, _ in monitor.snapshots]
    known = {*_left_in_rules, *left_in_variables}
    if name := next((name for parts in before for name in parts if (name, parts[name]) in known), None):
        problem = f"{name} is as an earlier run left it, so this run's results may depend on that run"
        warn_user([f"{problem}. {_ADVICE}"])
    with _warning_of_state_in_forecasts(scenario):
        yield
    for (snapshot, scope), parts in zip(monitor.snapshots, before, strict=True):
        if changes := [part for part in snapshot.fingerprints().items() if parts.get(part[0]) != part[1]]:
            (left_in_variables if _is_visible(scope, call) else _left_in_rules).extend(changes)


@contextmanager
def _warning_of_state_in_forecasts(scenario: ModelSettings) -> Iterator[None]:
    """Warn if the run in a `with` block changes a rule object that forecasts may also have called."""
    forecasts = any(manager.forecasts(on_spawning_day=False) for manager in scenario.managers.values())
    roots = find_user_code((scenario.fleets, scenario.stocks)) if forecasts else []
    snapshots = SharedStateMonitor(roots, skips_large_data=True).snapshots if roots else []
    yield
    if name := next(
        filter(None, (snapshot.find_change() for snapshot, scope in snapshots if scope is None)), None
    ):
        warn_user([f"your rule changes {name}. {_FORECAST_ADVICE}"])


def _is_visible(scope: Scope, frame: FrameType | None) -> bool:
    """Say whether some state is a global, or a variable of a function that has led to a frame."""
    if not isinstance(scope, CodeType):
        return scope is not None
    while frame:
        is_shared_with_frame = not set(frame.f_code.co_cellvars).isdisjoint(scope.co_freevars)
        if is_shared_with_frame and any(code is scope for code in nested_code(frame.f_code)):
            return True
        frame = frame.f_back
    return False
