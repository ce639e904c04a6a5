"""Takes a digest of each setting of a scenario, and of all the user's code and data that it reaches.

`CodeHasher` hashes what a `CodeWalker` finds. `CacheKey` combines the digests with the seed and limanda's own
source, to decide whether the saved batches of an interrupted run can be reused.

The digests hold no memory addresses, file names or line numbers. So they are the same in another process, and
after an edit to a comment or to a function that is not reached.
"""

import gc
import hashlib
import pickle
import re
import secrets
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import CellType, CodeType, FunctionType, LazyImportType, ModuleType
from typing import Any, NamedTuple, Self

import attrs
import cloudpickle
import numpy as np
from attrs import define, field

from limanda import entities
from limanda.entities.parameters.settings import Settings
from limanda.scenarios.running.code_walker import PRIMITIVE_TYPES, CodeWalker, Item, lazy_import_path
from limanda.scenarios.running.job import Job
from limanda.scenarios.running.serialisation.reductions import (
    Reduction,
    custom_reduction,
    is_cached_function,
    read_cache_entries,
)
from limanda.scenarios.running.shared_state.snapshots import RANDOM_GENERATOR_TYPES, attributes_of
from limanda.sim.user_code.ownership import is_user_code, package_of

_SMALL_PRIMITIVE_TYPES = PRIMITIVE_TYPES - {bytes}
"""The types of which a whole list is hashed as text, which is quicker than item by item."""


@define(eq=False)
class CodeHasher:
    """The digests of a scenario's settings, and of the user's functions, classes and globals that they reach.

    The work is done when the hasher is made, and leaves its results in the public fields. The user's
    functions and classes are hashed by their contents, and a library's mainly by name and version.
    """

    settings: Mapping[str, object]
    """The values from which the search starts, by label."""
    walker: CodeWalker = field(factory=lambda: CodeWalker(_parts_as_pickled), init=False)
    digests: dict[str, str] = field(factory=dict, init=False)
    """The digest of each item, by label.

    An item's digest covers only the labels of the items that it refers to. So an edit changes one digest, and
    a message can name what was edited.
    """
    cached_result_digests: dict[str, str] = field(factory=dict, init=False)
    """The digest of each result that a cached function holds, by call. Another run may hold more or fewer."""
    unhashable_items: list[tuple[Item, str]] = field(factory=list, init=False)
    """The items that can be neither compared nor copied, each with the reason."""
    _digest_cache: dict[int, tuple[object, bytes]] = field(factory=dict, init=False)
    """Each hashed value with its digest, by id. Holding the value stops Python from reusing the id."""
    _current_item: Item = field(init=False)

    def __attrs_post_init__(self) -> None:
        for label, value in self.settings.items():
            self.walker.add(label, value)
        self.walker.walk()
        for item in self.walker.items:
            self._hash_item(item)
        for name, module in self.walker.unimported_modules.items():
            self.digests[f"the module {name}"] = self._digest(module.code).hex()
        for name, spec in self.walker.imported_libraries.items():
            if spec.origin and spec.has_location:  # Its version is not known until it has been imported.
                self.digests[f"the package {name}"] = str(Path(spec.origin).stat().st_mtime_ns)

    def _hash_item(self, item: Item) -> None:
        """Store an item's digest, or the reason why the item cannot be hashed."""
        self._current_item = item
        try:
            # Any other item that holds a function or class, such as a global, hashes only its label.
            is_definition = self.walker.labels.get(id(item.value)) == item.label
            contents = self.walker.parts[id(item.value)] if is_definition else item.value
            self.digests[item.label] = self._digest(contents).hex()
        except Exception as error:
            self.unhashable_items.append((item, str(error).rstrip(".")))

    def _digest(self, value: Any) -> bytes:
        """Hash any value from its type and the digests of its parts."""
        value_type = type(value)
        if value_type in PRIMITIVE_TYPES:
            return _hash(
                value_type.__name__.encode(), value if value_type is bytes else ascii(value).encode()
            )
        if cached := self._digest_cache.get(id(value)):
            return cached[1]
        self._digest_cache[id(value)] = value, b"itself"  # This ends the recursion if the value holds itself.
        try:
            if value_type in (set, frozenset):
                digests = sorted(map(self._digest, value))
            elif value_type in (tuple, list) and _SMALL_PRIMITIVE_TYPES.issuperset(map(type, value)):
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
        """Give the parts that identify a value which is not a plain value or container."""
        kind = type(value)
        if kind is CodeType:
            return _decompose_code(value)
        if kind is CellType:
            return tuple(gc.get_referents(value))
        if kind is LazyImportType:
            return (lazy_import_path(value),)
        if issubclass(kind, ModuleType):
            return value.__name__, _library_version(value)
        if id(value) in self.walker.labels:  # A definition of the user's is hashed as an item of its own.
            return (self.walker.labels[id(value)],)
        if issubclass(kind, type):
            return value.__module__, value.__qualname__, _library_version(value)
        parts: Any = self.walker.parts.get(id(value))
        if kind is FunctionType:
            # A method that attrs wrote holds a hash that differs by process.
            code = None if value.__code__.co_filename.startswith("<attrs") else value.__code__
            return value.__qualname__, _library_version(value), code, parts
        if parts is None:  # The value is a constant in some code, such as a slice.
            parts = _parts_as_pickled(value)
        if isinstance(parts, Exception):
            raise parts
        if is_cached_function(value):
            for call, result in parts["entries"]:
                self.cached_result_digests[f"{value.__qualname__} {call}"] = self._digest(result).hex()
            return (value.__wrapped__,)
        is_own_generator = isinstance(value, RANDOM_GENERATOR_TYPES) and not custom_reduction(value)
        if is_own_generator and self._current_item.import_location:
            # Copies of it would all draw the same numbers.
            self.unhashable_items.append((self._current_item, "it holds a random generator"))
        return tuple(parts.values())


def _parts_as_pickled(value: Any) -> Mapping[str, object]:
    """Take an object apart as pickle would, which is how it goes to workers."""
    if is_cached_function(value):
        return {"function": value.__wrapped__, "entries": read_cache_entries(value)}
    if isinstance(value, Settings):
        return {"class": type(value), "attributes": attributes_of(value, with_cached=False)}
    if type(value).__module__ == "typing":
        return {"": repr(value)}
    reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
    reduction = custom_reduction(value) or (reducer(value) if reducer else value.__reduce_ex__(4))
    if isinstance(reduction, str):
        pickle.dumps(value)  # The reduction is a global's name. This fails unless the name is right.
        return {"": (reduction, _library_version(value))}
    return {"": _decompose_reduction(reduction)}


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
    unimported_modules: frozenset[str]
    """The user's modules that are hashed as files, because their functions have not imported them yet."""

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
        uncacheable_reason = _find_uncacheable_reason(hasher)
        digest = (
            secrets.token_hex(32)
            if uncacheable_reason
            else hashlib.sha256(ascii(item_digests).encode()).hexdigest()
        )
        unimported = frozenset(hasher.walker.unimported_modules)
        return cls(digest, item_digests, hasher.cached_result_digests, uncacheable_reason, unimported)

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


def _find_uncacheable_reason(hasher: CodeHasher) -> str | None:
    """Say why a job's saved batches could never be trusted for reuse, or return None if they can."""
    if hasher.unhashable_items:
        item, reason = hasher.unhashable_items[0]
        return f"{item.label} cannot be compared ({reason})"
    if hasher.walker.may_reach_any_module:
        return "your code looks up a module by its name as text, so it cannot be followed"
    return None


@cache
def _limanda_source_digest() -> str:
    """Hash limanda's own source, since its version number does not change with every edit."""
    digest = hashlib.sha256()
    for package in ("sim", "entities", "scenarios"):
        for file in sorted((Path(entities.__path__[0]).parent / package).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()
