"""Follows a scenario to all the user's code and data that it reaches, and takes a digest of each item.

`CodeHasher` does the search. `CacheKey` combines its digests with the seed and limanda's own source, to
decide whether the saved batches of an interrupted run can be reused. `serialise_job` uses the same search to
know what to send to workers.

The digests hold no memory addresses, file names or line numbers. So they are the same in another process, and
after an edit to a comment or to a function that is not reached.
"""

import hashlib
import pickle
import re
import secrets
import sys
from collections import deque
from collections.abc import Mapping
from enum import Enum, EnumType
from functools import cache
from itertools import count
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType, NoneType
from typing import Any, NamedTuple, Self

import attrs
import cloudpickle
import numpy as np
from attrs import define, field

from limanda import entities
from limanda.entities.parameters.settings import Settings
from limanda.scenarios.running.batching import find_user_functions
from limanda.scenarios.running.job import Job
from limanda.scenarios.running.serialisation.reductions import (
    Reduction,
    custom_reduction,
    import_object,
    is_cached_function,
    read_cache_entries,
)
from limanda.scenarios.running.shared_state.bytecode import (
    execute_imports,
    find_global_reads,
    find_names_and_strings,
)
from limanda.scenarios.running.shared_state.ownership import is_user_code, package_of
from limanda.scenarios.running.shared_state.scanner import (
    RANDOM_GENERATOR_TYPES,
    SharedStateScanner,
    attributes_of,
    cell_value,
)

_PRIMITIVE_TYPES = {NoneType, bool, int, float, complex, str, range, type(...)}
_IGNORED_CLASS_ATTRIBUTES = {
    "__dict__",
    "__doc__",
    "__firstlineno__",
    "__slotnames__",
    "__weakref__",
    "_abc_impl",
}
_DYNAMIC_GLOBAL_LOOKUPS = {"eval", "exec", "globals"}
"""The functions with which code can read any global without naming it."""
_DYNAMIC_ATTRIBUTE_LOOKUPS = {"__dict__", "dir", "getattr", "vars"}
"""The names with which code can read any attribute without naming it."""
_DYNAMIC_MODULE_LOOKUPS = ({"__import__"}, {"import_module"}, {"sys", "modules"})
"""The sets of names with which code can reach any module, if it uses all the names in one set."""
_NOTEBOOK_GLOBAL_PATTERN = re.compile(r"__.*|_\d*|_[iod]h|_i+\d*|In|Out|get_ipython|exit|quit|open")
"""The globals that Python and IPython add, such as the history of cells, which are not the user's data."""


class HashedItem(NamedTuple):
    """One thing that gets a digest of its own: a setting, or a function, class or global of the user's."""

    label: str
    """The unique name by which messages and other items' digests refer to the item."""
    value: Any
    import_location: tuple[str, str] | None = None
    """The module and the name by which the value could be imported. A setting has none."""


@define(eq=False)
class CodeHasher:
    """A search from a scenario's settings through all the user's code and data, which hashes each item.

    The search runs when the hasher is made, and leaves its results in the public fields. The user's functions
    and classes are hashed by their contents, and a library's mainly by name and version.
    """

    settings: Mapping[str, object]
    """The values from which the search starts, by label."""
    digests: dict[str, str] = field(factory=dict, init=False)
    """The digest of each item, by label.

    An item's digest covers only the labels of the items that it refers to. So an edit changes one digest, and
    a message can name what was edited.
    """
    cached_result_digests: dict[str, str] = field(factory=dict, init=False)
    """The digest of each result that a cached function holds, by call. Another run may hold more or fewer."""
    unhashable_items: list[tuple[HashedItem, str]] = field(factory=list, init=False)
    """The items that can be neither compared nor copied, each with the reason."""
    modules: dict[ModuleType, set[str]] = field(factory=dict, init=False)
    """The user's modules that are reached as objects, with the names that may be looked up in them."""
    definitions: list[Any] = field(factory=list, init=False)
    """The user's functions and classes that are reached, in the order in which they were found."""
    possible_names: set[str] = field(factory=lambda: {"__getattr__"}, init=False)
    """All the names and strings in the user's code, any of which may be used to look up an attribute."""
    _labels: dict[object, str] = field(factory=dict, init=False)
    """The label of each queued item. A definition's key is its id, and a global's is (namespace id, name)."""
    _used_labels: set[str] = field(factory=set, init=False)
    _digest_cache: dict[int, tuple[object, bytes]] = field(factory=dict, init=False)
    """Each hashed value with its digest, by id. Holding the value stops Python from reusing the id."""
    _pending: deque[HashedItem] = field(factory=deque, init=False)
    _current_item: HashedItem = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._pending += (HashedItem(key, value) for key, value in self.settings.items())
        while self._pending:
            while self._pending:
                self._hash_item(self._pending.popleft())
            self._follow_dynamic_lookups()
            for module, names in self.modules.items():
                names.update(name for name in vars(module) if self._may_be_looked_up(name))
                for name in sorted(names):
                    self._queue_global(vars(module), name)

    @property
    def may_reach_any_module(self) -> bool:
        """Whether the code may look up a module by a name in text, which the search cannot surely follow."""
        return any(names <= self.possible_names for names in _DYNAMIC_MODULE_LOOKUPS)

    def _follow_dynamic_lookups(self) -> None:
        """Add the modules that the code may look up by name, and classes that `__subclasses__` may give."""
        if self.may_reach_any_module:
            defining_modules = {str(definition.__module__) for definition in self.definitions}
            for name in sorted(self.possible_names | defining_modules):
                if sys.modules.get(name) and is_user_code(sys.modules[name]):
                    self.modules.setdefault(sys.modules[name], set())
        if "__subclasses__" in self.possible_names:
            for definition in self.definitions:
                key = (id(definition), None)
                if isinstance(definition, type) and key not in self._labels:
                    label = f"the subclasses of {definition.__qualname__}"
                    self._queue_item(key, HashedItem(label, type.__subclasses__(definition)))

    def _may_be_looked_up(self, name: str) -> bool:
        """Say whether the user's code may read the attribute of a module that has this name."""
        if name in self.possible_names:
            return True
        has_dynamic_lookup = not _DYNAMIC_ATTRIBUTE_LOOKUPS.isdisjoint(self.possible_names)
        return has_dynamic_lookup and not name.startswith("__")

    def _hash_item(self, item: HashedItem) -> None:
        """Store an item's digest, or the reason why the item cannot be hashed."""
        self._current_item = item
        value = item.value
        try:
            # Any other item that holds a function or class, such as a global, hashes only its label.
            is_definition = self._labels.get(id(value)) == item.label
            contents = self._decompose_definition(value) if is_definition else value
            self.digests[item.label] = self._digest(contents).hex()
        except Exception as error:
            self.unhashable_items.append((item, str(error).rstrip(".")))

    def _digest(self, value: Any) -> bytes:
        """Hash any value from its type and the digests of its parts."""
        value_type = type(value)
        if value_type in _PRIMITIVE_TYPES or value_type is bytes:
            return _hash(
                value_type.__name__.encode(), value if value_type is bytes else ascii(value).encode()
            )
        if cached := self._digest_cache.get(id(value)):
            return cached[1]
        self._digest_cache[id(value)] = value, b"itself"  # This ends the recursion if the value holds itself.
        try:
            if value_type in (set, frozenset):
                digests = sorted(map(self._digest, value))
            elif value_type in (tuple, list) and _PRIMITIVE_TYPES.issuperset(map(type, value)):
                digests = [ascii(value).encode()]
            elif value_type is dict:
                digests = [self._digest(list(value)), self._digest(list(value.values()))]
            else:
                parts = value if value_type in (tuple, list) else self._decompose(value)
                digests = list(map(self._digest, parts))
        finally:
            del self._digest_cache[id(value)]
        digest = _hash(value_type.__name__.encode(), *digests)
        self._digest_cache[id(value)] = value, digest
        return digest

    def _decompose(self, value: Any) -> tuple[object, ...]:
        """Take apart a value that is not a plain value or container, mostly as pickle would."""
        if is_cached_function(value):
            for call, result in read_cache_entries(value):
                self.cached_result_digests[f"{value.__qualname__} {call}"] = self._digest(result).hex()
            return (value.__wrapped__,)
        if reduction := custom_reduction(value):
            return _decompose_reduction(reduction)
        if isinstance(value, RANDOM_GENERATOR_TYPES) and self._current_item.import_location:
            # Copies of it would all draw the same numbers.
            self.unhashable_items.append((self._current_item, "it holds a random generator"))
        if isinstance(value, ModuleType):
            if is_user_code(value):
                self.modules.setdefault(value, set())
            return value.__name__, _library_version(value)
        if isinstance(value, FunctionType | type):
            return self._decompose_reference(value)
        if isinstance(value, CodeType):
            return _decompose_code(value)
        if isinstance(value, CellType):
            return (cell_value(value),)
        if isinstance(value, Settings):
            return type(value), attributes_of(value)
        if type(value).__module__ == "typing":
            return (repr(value),)
        reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
        reduction = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduction, str):
            pickle.dumps(value)  # The reduction is a global's name. This fails unless the name is right.
            return reduction, _library_version(value)
        return _decompose_reduction(reduction)

    def _decompose_reference(self, value: FunctionType | type) -> tuple[object, ...]:
        """Return the parts that identify a function or class where another value refers to it.

        A definition of the user's is identified by its label, and is queued to be hashed as an item of its
        own.
        """
        name = value.__qualname__
        if isinstance(value, FunctionType) and value.__code__.co_filename.startswith("<attrs"):
            # A method that attrs wrote follows from the fields, and holds a hash that differs by process.
            return (name,)
        if is_user_code(value):
            if id(value) not in self._labels:
                self.definitions.append(value)
                self._queue_item(id(value), HashedItem(name, value, (value.__module__, name)))
            return (self._labels[id(value)],)
        if isinstance(value, type):
            return value.__module__, name, _library_version(value)
        identity = name, _library_version(value), value.__code__
        if _is_importable_library_function(value):
            return identity
        # A library's function may be a wrapper around one of the user's.
        return *identity, value.__closure__, value.__defaults__, vars(value)

    def _decompose_definition(self, value: FunctionType | type) -> tuple[object, ...]:
        """Return the contents of a user's function or class, and queue the globals that a function reads."""
        if isinstance(value, type):
            members = {
                name: member for name, member in vars(value).items() if name not in _IGNORED_CLASS_ATTRIBUTES
            }
            return type(value), value.__bases__, members, list(map(vars, enum_members(value)))
        self.possible_names.update(find_names_and_strings(value.__code__))
        for name in globals_read_by(value):
            self._queue_global(value.__globals__, name)
        defaults = value.__defaults__, value.__kwdefaults__
        return value.__code__, value.__closure__, defaults, vars(value), list(execute_imports(value))

    def _queue_global(self, namespace: dict[str, Any], name: str) -> None:
        key = (id(namespace), name)
        if key not in self._labels:
            module = str(namespace.get("__name__"))
            label = name if module == "__main__" else f"{module}.{name}"
            self._queue_item(key, HashedItem(label, namespace[name], (module, name)))

    def _queue_item(self, key: object, item: HashedItem) -> None:
        """Queue an item under a unique label. A second `rule` becomes `rule (2)`."""
        labels = (item.label if number == 1 else f"{item.label} ({number})" for number in count(1))
        label = next(
            label for label in labels if label not in self._used_labels and label not in self.settings
        )
        self._labels[key] = label
        self._used_labels.add(label)
        self._pending.append(item._replace(label=label))


def enum_members(definition: object) -> list[Enum]:
    """List the members of an enumeration, which may have attributes of their own. Anything else has none."""
    return list(definition.__members__.values()) if isinstance(definition, EnumType) else []


def globals_read_by(function: FunctionType) -> list[str]:
    """List the names of the globals that a function may read. With `eval` or the like, that is nearly all."""
    namespace = function.__globals__
    names = dict.fromkeys(path[0] for path in find_global_reads(function.__code__))
    if not _DYNAMIC_GLOBAL_LOOKUPS.isdisjoint(names):
        names |= dict.fromkeys(name for name in namespace if not _NOTEBOOK_GLOBAL_PATTERN.fullmatch(name))
    words = list(find_names_and_strings(function.__code__))
    if "query" in words or "eval" in words:  # In pandas, these read the variable `x` for the text "@x".
        names |= dict.fromkeys(re.findall(r"@(\w+)", " ".join(words)))
    return [name for name in names if name in namespace and name != "__builtins__"]


def _is_importable_library_function(function: FunctionType) -> bool:
    """Say whether importing a function's name from a library gives that very function."""
    module = sys.modules.get(function.__module__)
    try:
        return (
            not is_user_code(module) and import_object(function.__module__, function.__qualname__) is function
        )
    except AttributeError, ImportError:
        return False


def _decompose_reduction(reduction: Reduction) -> tuple[object, ...]:
    """Return the parts of a reduction, with its iterators over list items and dict items made into lists."""
    return *reduction[:3], *(list(items or ()) for items in reduction[3:5])


def _decompose_code(code: CodeType) -> tuple[object, ...]:
    """Return the parts of a code object that decide what it does, without its file name or line numbers."""
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    return code.co_code, code.co_exceptiontable, code.co_consts, names, arguments


def _library_version(value: object) -> str:
    """Return the version of the package that a value comes from, or "" for the user's own code."""
    return (
        "" if is_user_code(value) else str(vars(sys.modules.get(package_of(value), sys)).get("__version__"))
    )


def _hash(*parts: bytes) -> bytes:
    """Hash some parts with SHA-256, each after its length, so that ("ab", "c") differs from ("a", "bc")."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8))
        digest.update(part)
    return digest.digest()


class CacheKey(NamedTuple):
    """A digest of all that decides a job's results. Saved batches are reused only under the same key.

    The number of replicates is not a part of the key, since a replicate gives the same results in any run.
    """

    digest: str
    """The digest of the whole job. With an `uncacheable_reason` it is random, so that nothing matches."""
    item_digests: Mapping[str, str]
    """The digest or value of each thing that the results depend on, by the label that messages use."""
    cached_result_digests: Mapping[str, str]
    """The digest of each result that the user's cached functions hold. These are not a part of `digest`."""
    uncacheable_reason: str | None
    """Why the job cannot be compared with an earlier one, if it cannot."""

    @classmethod
    def for_job(cls, job: Job) -> Self:
        """Work out the key of a job from its scenario, seed, level of detail, and limanda and NumPy."""
        hasher = hash_job_code(job)
        item_digests = {
            "limanda or NumPy": f"{_limanda_source_digest()} {np.__version__}",
            "the seed": str(job.seed),
            "the level of detail": job.detail,
            **hasher.digests,
        }
        uncacheable_reason = _find_uncacheable_reason(job, hasher)
        digest = (
            secrets.token_hex(32)
            if uncacheable_reason
            else hashlib.sha256(ascii(item_digests).encode()).hexdigest()
        )
        return cls(digest, item_digests, hasher.cached_result_digests, uncacheable_reason)

    def find_changed_cached_function(self, earlier_digests: Mapping[str, str]) -> str | None:
        """Name a cached function, if there is one, that held another result for the same call earlier."""
        changed = (
            call
            for call, digest in earlier_digests.items()
            if self.cached_result_digests.get(call, digest) != digest
        )
        return next((call.partition(" ")[0] for call in changed), None)

    def describe_changes(self, earlier: Mapping[str, str]) -> str | None:
        """Say in words what has changed since an earlier key's `item_digests`, or return None if nothing.

        An item that only one of the keys has is not named, since it is reached through one that has changed.
        """
        changed = (
            label for label, digest in self.item_digests.items() if earlier.get(label, digest) != digest
        )
        names = list(dict.fromkeys(re.sub(r" \(\d+\)$", "", label) for label in changed))
        if self.uncacheable_reason:
            return self.uncacheable_reason
        if not names:
            return None if earlier == self.item_digests else "the code is another"
        more = " and more" if len(names) > 5 else ""
        return f"{', '.join(names[:5])}{more} changed"


def hash_job_code(job: Job) -> CodeHasher:
    """Hash a job's scenario and the code that it reaches. The name and description affect no result."""
    fields = attrs.asdict(job.scenario, recurse=False).items()
    return CodeHasher(
        {f"the scenario's {key}": value for key, value in fields if key not in ("name", "description")}
    )


def _find_uncacheable_reason(job: Job, hasher: CodeHasher) -> str | None:
    """Say why a job's saved batches could never be trusted for reuse, or return None if they can."""
    if hasher.unhashable_items:
        item, reason = hasher.unhashable_items[0]
        return f"{item.label} cannot be compared ({reason})"
    if hasher.may_reach_any_module:
        return "your code looks up a module by its name as text, so it cannot be followed"
    if SharedStateScanner(find_user_functions(job.scenario)).has_shared_random_generator:
        return "your code draws from a random generator that all replicates share"
    return None


@cache
def _limanda_source_digest() -> str:
    """Hash limanda's own source, since its version number does not change with every edit."""
    digest = hashlib.sha256()
    for package in ("sim", "entities", "scenarios"):
        for file in sorted((Path(entities.__path__[0]).parent / package).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()
