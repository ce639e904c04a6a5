"""Sends a job with the user's code by value, so that a worker needs no copy of it and cannot use an old one.

Each of the user's modules is built again with the names that the job reaches. It stays out of `sys.modules`,
since the threads of a Dask worker may serve several jobs at once.
"""

import builtins
import io
import pickle
import re
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import resolve_name
from operator import setitem
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, get_type_hints

import cloudpickle
from attrs import frozen

from limanda.entities.parameters.settings import Settings
from limanda.scenarios.running.serialisation.code_hash import CodeHasher, enum_members, globals_read_by
from limanda.scenarios.running.serialisation.reductions import Reduction, custom_reduction, import_object
from limanda.scenarios.running.shared_state.bytecode import find_global_reads
from limanda.scenarios.running.shared_state.ownership import is_user_code
from limanda.sim import Event, InputError

_FUNCTION_ATTRIBUTES = ("__defaults__", "__kwdefaults__", "__dict__", "__qualname__", "__module__", "__doc__")
_MAX_DESERIALISED_JOBS = 2
_serialisation_lock = threading.RLock()


class JobContents(NamedTuple):
    job: Any
    definitions: list[object]
    """The user's functions and classes, in the same order in each process."""
    modules_looked_up_by_name: dict[str, ModuleType]
    """The modules that the job may look up by name."""


_original_jobs: dict[str, JobContents] = {}
_deserialised_jobs: dict[str, JobContents] = {}


@frozen(repr=False)
class SerialisedJob:
    token: str
    content: bytes

    def deserialise(self) -> JobContents:
        """It is unpacked once in each process, and never in the one that packed it."""
        with _serialisation_lock:
            if self.token in _original_jobs:
                return _original_jobs[self.token]
            if self.token not in _deserialised_jobs:
                while len(_deserialised_jobs) >= _MAX_DESERIALISED_JOBS:
                    del _deserialised_jobs[next(iter(_deserialised_jobs))]
                try:
                    _deserialised_jobs[self.token] = pickle.loads(self.content)[-1]
                except Exception as error:
                    raise InputError(
                        f"a worker cannot build your code again ({type(error).__name__}: {error}). "
                        "Install the packages that it uses there, or run without workers"
                    ) from error
            return _deserialised_jobs[self.token]

    def serialise_reply(self, value: object) -> bytes:
        """What came in the parcel goes back by number, so that its owner knows its own classes again."""
        known = (
            _original_jobs.get(self.token) or _deserialised_jobs.get(self.token) or JobContents(None, [], {})
        )
        numbers = {id(each): str(number) for number, each in enumerate(known.definitions)}

        class Replier(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, each: object) -> str | None:
                return numbers.get(id(each))

        Replier(file := io.BytesIO()).dump(value)
        return file.getvalue()

    def deserialise_reply(self, reply: bytes) -> Any:
        parcel = self

        class Reader(pickle.Unpickler):
            def persistent_load(self, number: str) -> object:
                return parcel.deserialise().definitions[int(number)]

        return Reader(io.BytesIO(reply)).load()


@contextmanager
def serialise_job(job: object, census: CodeHasher) -> Iterator[SerialisedJob]:
    looked_up = {each.__name__: each for each in census.modules if census.may_reach_any_module}
    packer, contents = (
        _JobPickler(file := io.BytesIO(), census),
        JobContents(job, census.definitions, looked_up),
    )
    try:
        with _serialisation_lock, _pickle_modules_by_value(packer.defining_modules()):
            packer.dump((*packer.setup_calls(), contents))
    except Exception as error:
        label = next(
            (
                part.label
                for part, _ in census.unhashable_items
                if id(part.value) not in packer.imported_on_worker
            ),
            None,
        )
        raise InputError(
            f"{label or 'the scenario'} cannot be sent to workers: {error}. "
            "Make it inside the function that uses it, or run without workers"
        ) from None
    _original_jobs[token := uuid.uuid4().hex] = contents
    try:
        yield SerialisedJob(token, file.getvalue())
    finally:
        del _original_jobs[token]


class _CallOnUnpickle:
    """It is made as the parcel is opened."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._reduction = function, arguments

    def __reduce__(self) -> Reduction:
        return self._reduction


class _JobPickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, census: CodeHasher) -> None:
        super().__init__(file)
        self._hasher, self._importer = census, _UserModuleImporter({})
        self._modules: dict[int, _CallOnUnpickle] = {}
        self.imported_on_worker: dict[int, _CallOnUnpickle] = {}
        for part, reason in census.unhashable_items:
            if (
                part.import_location
                and _is_importable_from_file(*part.import_location)
                and id(part.value) not in self.imported_on_worker
            ):
                self.imported_on_worker[id(part.value)] = _CallOnUnpickle(
                    import_object, *part.import_location
                )
                warnings.warn(
                    f"workers take {part.label} from its file, and not as it is in memory: {reason}",
                    stacklevel=1,
                )

    def defining_modules(self) -> set[ModuleType]:
        names = {each.__module__ for each in self._hasher.definitions} & sys.modules.keys()
        return {sys.modules[name] for name in names if is_user_code(sys.modules[name])}

    def setup_calls(self) -> Iterator[_CallOnUnpickle]:
        for module, names in self._hasher.modules.items():
            yield _CallOnUnpickle(setitem, self._importer.modules, module.__name__, module)
            yield from (
                _CallOnUnpickle(setattr, module, name, self._value_or_import(vars(module)[name]))
                for name in names
            )
        for kind in self._hasher.definitions:
            yield from (
                _CallOnUnpickle(_set_enum_member_attributes, member, dict(vars(member)))
                for member in enum_members(kind)
            )
            # Hints that are text are looked up in `sys.modules`.
            if isinstance(kind, type) and issubclass(kind, Event | Settings) and kind.__annotations__:
                hints = get_type_hints(kind, include_extras=True)
                yield _CallOnUnpickle(
                    setattr, kind, "__annotations__", {name: hints[name] for name in kind.__annotations__}
                )

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self.imported_on_worker:
            return self.imported_on_worker[id(value)].__reduce__()
        if recipe := custom_reduction(value):
            return recipe
        if isinstance(value, CellType):  # Functions that share one go on sharing it.
            return _make_empty_cell, (), _cell_state(value), None, None, _fill_cell
        if isinstance(value, ModuleType) and is_user_code(value):
            return _identity, (self._module_rebuilder(vars(value)),)
        if isinstance(value, FunctionType) and is_user_code(value):
            named = {name: self._value_or_import(value.__globals__[name]) for name in globals_read_by(value)}
            state = (
                named,
                {name: getattr(value, name) for name in _FUNCTION_ATTRIBUTES},
                list(_library_submodules_used_by(value)),
            )
            made_of = (
                value.__code__,
                self._module_rebuilder(value.__globals__),
                value.__name__,
                value.__closure__,
            )
            return _make_empty_function, made_of, state, None, None, _fill_function
        usual = super().reducer_override(value)
        if isinstance(value, type) and is_user_code(value) and isinstance(usual, tuple):
            # Without its tracking number a class is new for each job, and no earlier job's is filled again.
            arguments = tuple(None if _is_class_tracking_id(each) else each for each in usual[1])
            return _make_empty_class, (usual[0], arguments, type(value), value.__bases__), *usual[2:]
        return usual

    def _value_or_import(self, value: object) -> object:
        """Pickle does not ask how to send a plain container."""
        return self.imported_on_worker.get(id(value), value)

    def _module_rebuilder(self, namespace: dict[str, Any]) -> _CallOnUnpickle:
        if id(namespace) not in self._modules:
            own = {name: namespace[name] for name in ("__file__", "__package__") if name in namespace}
            self._modules[id(namespace)] = _CallOnUnpickle(
                _rebuild_module, str(namespace.get("__name__")), own, self._importer
            )
        return self._modules[id(namespace)]


class _UserModuleImporter(NamedTuple):
    """Serves the import statements inside the functions that were sent."""

    modules: dict[str, ModuleType]

    def __call__(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0
    ) -> ModuleType:
        whole = resolve_name("." * level + name, globals["__package__"]) if level else name
        if whole not in self.modules:
            return builtins.__import__(name, globals, locals, fromlist, level)
        return self.modules[whole if fromlist else whole.partition(".")[0]]


@contextmanager
def _pickle_modules_by_value(modules: set[ModuleType]) -> Iterator[None]:
    with ExitStack() as undoing:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                undoing.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _is_class_tracking_id(argument: object) -> bool:
    return isinstance(argument, str) and re.fullmatch(r"[0-9a-f]{32}", argument) is not None


def _is_importable_from_file(module: str, name: str) -> bool:
    return module != "__main__" and "<" not in name and hasattr(sys.modules.get(module), "__file__")


def _library_submodules_used_by(function: FunctionType) -> Iterator[ModuleType]:
    """For `scipy.optimize.brentq`, importing `scipy` is not enough."""
    for first, *others in find_global_reads(function.__code__):
        found = function.__globals__.get(first)
        for name in others:
            found = vars(found).get(name) if isinstance(found, ModuleType) else None
            if isinstance(found, ModuleType) and not is_user_code(found):
                yield found


def _cell_state(cell: CellType) -> tuple[object] | None:
    try:
        return (cell.cell_contents,)
    except ValueError:  # The variable has no value yet.
        return None


def _identity(value: object) -> object:
    return value


def _rebuild_module(name: str, own: dict[str, str], importer: _UserModuleImporter) -> ModuleType:
    module = ModuleType(name)
    vars(module).update(own, __builtins__=vars(builtins) | {"__import__": importer})
    return module


def _make_empty_class(
    make: Callable[..., type], arguments: tuple[object, ...], kind: type, bases: Sequence[type]
) -> type:
    """The user's hooks on the making of a class have run already, and would fail on one that is empty."""
    hooks = [(parent, "__init_subclass__") for base in bases for parent in base.__mro__]
    hooks += [(parent, name) for parent in kind.__mro__ for name in ("__new__", "__init__")]
    with ExitStack() as undoing:
        for parent, name in hooks:
            if name in vars(parent) and is_user_code(parent):
                undoing.callback(setattr, parent, name, vars(parent)[name])
                delattr(parent, name)
        return make(*arguments)


def _set_enum_member_attributes(member: object, attributes: dict[str, object]) -> None:
    vars(member).update(attributes)


def _make_empty_cell() -> CellType:
    return CellType()


def _fill_cell(cell: CellType, contents: tuple[object]) -> None:
    (cell.cell_contents,) = contents


def _make_empty_function(
    code: CodeType, module: ModuleType, name: str, cells: tuple[CellType, ...] | None
) -> object:
    return FunctionType(code, vars(module), name, None, cells)


def _fill_function(function: FunctionType, state: tuple[dict[str, Any], dict[str, Any], object]) -> None:
    named, own, _ = state
    function.__globals__.update(named)
    for name, value in own.items():
        setattr(function, name, value)
