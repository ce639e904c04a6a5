"""Watches all that a user's code can reach from outside itself, and notices when the code changes any of it.

A `Job` makes a `SharedStateMonitor` before each batch, and has it checked whenever one replicate's code gives
way to another's. At the first change, the job puts everything back and runs the replicates one at a time.
Only what could not be put back, such as a file that is written to, is looked for before the run.
"""

import builtins
import random
import sys
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from types import (
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from limanda.scenarios.running.code_walker import CodeWalker, Scope
from limanda.scenarios.running.shared_state.inspector import ValueInspector
from limanda.scenarios.running.shared_state.snapshots import (
    AttributesSnapshot,
    CacheSnapshot,
    IteratorSnapshot,
    ProcessSnapshot,
    RandomSnapshot,
    StateSnapshot,
    VariablesSnapshot,
)
from limanda.sim.user_code.code_names import find_file_writing, nested_code
from limanda.sim.user_code.ownership import is_user_code

_PROCESS_VARIABLES = (
    *((vars(sys), name) for name in ("stdin", "stdout", "stderr")),
    *((vars(warnings), name) for name in ("filters", "showwarning")),
)
_REDIRECTION_NAMES = frozenset({"stdin", "stdout", "stderr", "showwarning", "__enter__", "enter_context"})
"""The names with which code could change the `_PROCESS_VARIABLES` without a `with` block."""
_LARGE_DATA_SIZE = 5000
"""The number of objects in all, or of items in an array or a table, from which data counts as large."""
_SIZE_CHECKED_EVERY_TURN = 600
"""The total `StateSnapshot.size` of the state, nearest to the code, that is checked after every turn."""


class SharedStateChanged(BaseException):
    """A signal that the user's code has changed something that all replicates share.

    Its one argument names that thing. It is a `BaseException` so that a script's `except Exception` does not
    catch it.
    """


class SharedStateMonitor:
    """Snapshots of the variables and objects that some scripts and rules can reach, and of the process.

    A *turn* is one call of a rule or one stretch of a script, in one replicate. Small state is checked after
    every turn, so that a change shows even if a later turn undoes it. The rest is checked at growing
    intervals, and at the end.
    """

    def __init__(self, roots: Sequence[Any], *, skips_large_data: bool = False) -> None:
        """Take snapshots of what the scripts and rules in `roots` reach."""
        max_size = _LARGE_DATA_SIZE if skips_large_data else sys.maxsize
        self._roots = roots
        self._inspector = ValueInspector(roots, self._adopt, max_size)
        self.walker = CodeWalker(self._inspector.parts_of, self._inspector.is_user_code, max_size)
        self.snapshots: list[tuple[StateSnapshot, Scope]] = []
        """The snapshots of the user's state, each with where that state is kept."""
        self._process = ProcessSnapshot()
        self._global_generators = [
            RandomSnapshot("NumPy's global random generator", vars(np.random.mtrand)["_rand"])
        ]
        self._every_turn: list[StateSnapshot] = []
        self._size_every_turn = self._total_size = 0
        self._watched_variables: set[tuple[int, str]] = set()
        self._watched_value_count, self._watched_code_count = 0, -1
        self._first_modules = set(sys.modules)
        self._module_count = len(sys.modules)
        self._turns, self._next_full_check = 0, 1
        for root in roots:
            self.walker.reach([root], _name_of(root), None)
        self.walker.walk()
        self._watch_new_finds()

    def find_irreversible_state(self) -> str | None:
        """Describe shared state whose change could not be undone, if the code reaches any."""
        for snapshot, _ in self.snapshots:
            if type(snapshot) is IteratorSnapshot:
                return f"{snapshot.name} is a {type(snapshot.value).__name__} that all replicates share"
        kinds = {type(reached.value) for reached in self.walker.values.values()}
        has_lock = any(hasattr(kind, "acquire") and not self._inspector.is_user_class(kind) for kind in kinds)
        for function in self._functions_in_use():
            code = function.__code__
            if line := find_file_writing(code):
                return describe_shared_change("a file", f"{Path(code.co_filename).name}, line {line}")
            if has_lock and "acquire" in code.co_names:
                return f"{function.__name__} acquires a lock that all replicates share"
        return None

    def check_turn(self) -> None:
        """Raise `SharedStateChanged` if the turn that has just ended or paused has changed anything."""
        self._turns += 1
        if self._turns >= self._next_full_check or len(sys.modules) != self._module_count:
            self.check_all()
        for snapshot in self._every_turn:
            if name := snapshot.find_change():
                raise SharedStateChanged(name)

    def check_all(self) -> None:
        """Raise `SharedStateChanged` if anything differs from its snapshot."""
        if self._turns >= self._next_full_check:
            self._next_full_check = max(4 * self._turns, self._total_size // 100)
        self._adopt_imports()
        for snapshot in self._all_snapshots():
            if name := snapshot.find_change():
                raise SharedStateChanged(name)

    def has_changed(self, name: str) -> bool:
        """Say whether the one thing has changed that a `SharedStateChanged` has named."""
        self._adopt_imports()
        holders = (snapshot for snapshot in self._all_snapshots() if name.startswith(snapshot.name))
        return any(snapshot.find_change() == name for snapshot in holders)

    def has_drawn_random_numbers(self) -> bool:
        """Say whether the code has drawn from a random generator that lies outside it."""
        return any(
            type(snapshot) is RandomSnapshot and snapshot.find_change() for snapshot in self._all_snapshots()
        )

    def code(self) -> list[CodeType]:
        """List the code of all the user's functions that are reached."""
        functions = (function for function in self.walker.definitions if type(function) is FunctionType)
        return [code for function in functions for code in nested_code(function.__code__)]

    def restore(self) -> None:
        """Put everything back as it was, in place.

        Cached results and the user's modules that are new have been used before they were watched. So they
        are dropped, to be made anew.
        """
        for snapshot in self._all_snapshots():
            if snapshot.find_change():
                snapshot.restore()
            snapshot.forget_adopted()
        for name in sys.modules.keys() - self._first_modules:
            if is_user_code(sys.modules[name]):
                del sys.modules[name]
                package, _, last_name = name.rpartition(".")
                getattr(sys.modules.get(package), "__dict__", {}).pop(last_name, None)

    def _all_snapshots(self) -> list[StateSnapshot]:
        return [*(snapshot for snapshot, _ in self.snapshots), *self._global_generators, self._process]

    def _adopt_imports(self) -> None:
        if len(sys.modules) != self._module_count:
            self._module_count = len(sys.modules)
            self._process = ProcessSnapshot()  # Some libraries set environment variables when imported.
            self._adopt([], "")

    def _adopt(self, values: Sequence[object], name: str) -> None:
        """Watch values that have appeared harmlessly, such as a cached result or a module just imported."""
        self.walker.reach(values, name, vars(builtins))
        self.walker.walk()
        self._watch_new_finds()

    def _watch_new_finds(self) -> None:
        """Take snapshots of all that the walker has found since this was last called."""
        walker = self.walker
        new_count = len(walker.values) - self._watched_value_count
        if (code_count := len(walker.items) + len(walker.modules)) != self._watched_code_count:
            self._watched_code_count = code_count
            self._watch_new_variables()
        self._watched_value_count = len(walker.values)
        if id(random) in walker.values and len(self._global_generators) == 1:
            generator = vars(random)["_inst"]
            self._global_generators.append(RandomSnapshot("Python's global random generator", generator))
        for reached in reversed(list(islice(reversed(walker.values.values()), new_count))):
            for snapshot in self._inspector.take_snapshots(reached.value, reached.name):
                # Most functions and classes have no data among their attributes, and so are seldom changed.
                is_bare = type(snapshot) is AttributesSnapshot and not _has_data(snapshot)
                is_small = self._size_every_turn + snapshot.size <= _SIZE_CHECKED_EVERY_TURN and not is_bare
                self._watch(snapshot, reached.scope, is_small=is_small or type(snapshot) is CacheSnapshot)

    def _watch_new_variables(self) -> None:
        """Take snapshots of the globals that are not watched yet."""
        walker = self.walker
        named = [(namespace, name) for (_, name), namespace in walker.variables.items()]
        # Names of modules, functions and built-ins are seldom given a new value, and then the old one again.
        data = [(namespace, name) for namespace, name in named if _may_hold_data(namespace, name)]
        if not _REDIRECTION_NAMES.isdisjoint(walker.possible_names):
            data += _PROCESS_VARIABLES
        self._watch_variables(data, is_small=True)
        # Code that reaches a module could also give it a new attribute.
        attributes = [(vars(module), name) for module in walker.modules for name in walker.possible_names]
        self._watch_variables([*_PROCESS_VARIABLES, *named, *attributes], is_small=False)

    def _watch_variables(self, variables: Sequence[tuple[dict[str, Any], str]], *, is_small: bool) -> None:
        """Take one snapshot of those of some variables that are not watched yet."""
        by_key = {(id(namespace), name): (namespace, name) for namespace, name in variables}
        if new := [variable for key, variable in by_key.items() if key not in self._watched_variables]:
            self._watched_variables.update(by_key)
            self._watch(VariablesSnapshot(new, self._adopt), vars(builtins), is_small=is_small)

    def _watch(self, snapshot: StateSnapshot, scope: Scope, *, is_small: bool) -> None:
        self.snapshots.append((snapshot, scope))
        self._total_size += snapshot.size
        if is_small:
            self._every_turn.append(snapshot)
            self._size_every_turn += snapshot.size

    def _functions_in_use(self) -> Iterator[FunctionType]:
        """Yield the user's functions that were reached, but for the methods that nothing names."""
        classes = [definition for definition in self.walker.definitions if isinstance(definition, type)]
        methods = {id(member) for cls in classes for member in vars(cls).values()}
        methods -= {id(getattr(root, "__func__", None)) for root in self._roots if type(root) is MethodType}
        for definition in self.walker.definitions:
            if isinstance(definition, FunctionType):
                is_named = (
                    definition.__name__ in self.walker.possible_names or definition.__name__ == "__call__"
                )
                if id(definition) not in methods or is_named or "interests" in vars(definition):
                    yield definition


def describe_shared_change(name: str, location: str | None) -> str:
    """Word the finding that the user's code changes the named thing, with its file and line if known."""
    return f"your code changes {name}{f' ({location})' if location else ''}, which all replicates share"


def _may_hold_data(namespace: dict[str, Any], name: str) -> bool:
    """Say whether a global is anything but a module, a function, a class or one of Python's built-ins."""
    if name not in namespace:
        return name not in vars(builtins)
    return not issubclass(type(namespace[name]), ModuleType | FunctionType | type)


def _has_data(snapshot: StateSnapshot) -> bool:
    """Say whether an object has any attribute that is not a method, a property or Python's own."""
    return any(
        not hasattr(type(item), "__get__") and name != "_abc_impl" for name, item in snapshot.saved.items()
    )


def _name_of(root: Any) -> str:
    """Name a script or rule for messages. An object goes by its class."""
    if type(root) is partial:
        return f"an argument of {_name_of(root.func)}"
    owner = root.__self__ if type(root) is MethodType else root
    return str(owner.__name__ if type(owner) is FunctionType else type(owner).__name__)
