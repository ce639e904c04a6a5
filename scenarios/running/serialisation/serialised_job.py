"""Pickles a job with the user's code in it, so that a worker needs no copy and cannot use an old one.

`serialise_job` makes a `SerialisedJob`, which a worker unpacks into `JobContents`. Plain pickle would send
only the names of functions and classes. Here the user's are sent *by value*, as bytecode and data, and each
of the user's modules is rebuilt with just the names that the job reaches. The rebuilt modules stay out of
`sys.modules`, since the threads of a Dask worker may serve several jobs at once.
"""

import builtins
import gc
import io
import marshal
import pickle
import re
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from enum import EnumType
from importlib.util import resolve_name
from itertools import accumulate
from operator import setitem
from types import CellType, CodeType, FunctionType, LazyImportType, ModuleType
from typing import Any, NamedTuple, get_type_hints

import cloudpickle
from attrs import frozen

from limanda.entities.parameters.settings import Settings
from limanda.scenarios.running.code_walker import UnimportedModule, globals_named_by, lazy_import_path
from limanda.scenarios.running.serialisation.code_hash import CodeHasher
from limanda.scenarios.running.serialisation.reductions import Reduction, custom_reduction, import_object
from limanda.sim import Event, InputError
from limanda.sim.user_code.code_names import find_names
from limanda.sim.user_code.ownership import is_user_code

_FUNCTION_ATTRIBUTES = ("__defaults__", "__kwdefaults__", "__dict__", "__qualname__", "__module__", "__doc__")
_MAX_DESERIALISED_JOBS = 2
"""How many unpacked jobs a worker keeps. The oldest is dropped first."""
_serialisation_lock = threading.RLock()


class JobContents(NamedTuple):
    """The unpacked contents of a `SerialisedJob`: the `Job` and the user's code that came with it."""

    job: Any
    definitions: list[object]
    """The user's functions and classes, in the same order in each process."""
    modules_looked_up_by_name: dict[str, ModuleType]
    """The modules that the user's code may look up by a name in text, as with `import_module`."""


_original_jobs: dict[str, JobContents] = {}
"""The running jobs that this process serialised, by token."""
_deserialised_jobs: dict[str, JobContents] = {}
"""The jobs that this process has unpacked as a worker, by token."""


@frozen(repr=False)
class SerialisedJob:
    """A pickled job, ready to be sent to workers along with each batch."""

    token: str
    """A random id, by which a process knows a job that it already has."""
    content: bytes

    @property
    def is_from_this_process(self) -> bool:
        return self.token in _original_jobs

    def deserialise(self) -> JobContents:
        """Return the job's contents, unpickling them once on each worker and never in the main process."""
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
        """Pickle a value, such as an error, to send back from a worker.

        The user's functions and classes go back as their indices in `definitions`. The main process then gets
        its own classes and not copies, so that the user's `except MyError` still works.
        """
        contents = (
            _original_jobs.get(self.token) or _deserialised_jobs.get(self.token) or JobContents(None, [], {})
        )
        numbers = {id(definition): str(number) for number, definition in enumerate(contents.definitions)}

        class Replier(cloudpickle.Pickler):  # type: ignore[misc]
            """A pickler that writes an index in place of each of the job's definitions."""

            def persistent_id(self, value: object) -> str | None:
                return numbers.get(id(value))

        file = io.BytesIO()
        Replier(file).dump(value)
        return file.getvalue()

    def deserialise_reply(self, reply: bytes) -> Any:
        """Unpickle a value from `serialise_reply`, with this process's own functions and classes in it."""
        serialised_job = self

        class Reader(pickle.Unpickler):
            """An unpickler that turns each index back into the job's definition."""

            def persistent_load(self, number: str) -> object:
                return serialised_job.deserialise().definitions[int(number)]

        return Reader(io.BytesIO(reply)).load()


@contextmanager
def serialise_job(job: object, hasher: CodeHasher) -> Iterator[SerialisedJob]:
    """Pickle a job for use during a `with` block, with the user's code that `hasher` has found in it.

    If something cannot be pickled, an `InputError` names the likely cause.
    """
    walker = hasher.walker
    looked_up = {module.__name__: module for module in walker.modules} if walker.may_reach_any_module else {}
    file = io.BytesIO()
    pickler = _JobPickler(file, hasher)
    contents = JobContents(job, walker.definitions, looked_up)
    try:
        with _serialisation_lock, _pickle_modules_by_value(pickler.defining_modules()):
            pickler.dump((*pickler.setup_calls(), contents))
    except Exception as error:
        suspects = (
            item for item, _ in hasher.unhashable_items if id(item.value) not in pickler.imported_on_worker
        )
        label = next((item.label for item in suspects), None)
        raise InputError(
            f"{label or 'the scenario'} cannot be sent to workers: {error}. "
            "Make it inside the function that uses it, or run without workers"
        ) from None
    token = uuid.uuid4().hex
    _original_jobs[token] = contents
    try:
        yield SerialisedJob(token, file.getvalue())
    finally:
        del _original_jobs[token]


class _CallOnUnpickle:
    """A function call that is made during unpickling, and whose result takes the place of this object."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._reduction = function, arguments

    def __reduce__(self) -> Reduction:
        return self._reduction


class _JobPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that sends the user's functions, classes and modules by value.

    Some values cannot be copied, such as an open connection. If such a value is a global in a module's file,
    workers import it from there, and the user is warned. `imported_on_worker` holds those imports by id.
    """

    def __init__(self, file: io.BytesIO, hasher: CodeHasher) -> None:
        super().__init__(file)
        self._walker = hasher.walker
        self._importer = _UserModuleImporter({}, hasher.walker.unimported_modules)
        self._modules: dict[int, _CallOnUnpickle] = {}
        self.imported_on_worker: dict[int, _CallOnUnpickle] = {}
        for item, reason in hasher.unhashable_items:
            if (
                item.import_location
                and _is_importable_from_file(*item.import_location)
                and id(item.value) not in self.imported_on_worker
            ):
                self.imported_on_worker[id(item.value)] = _CallOnUnpickle(
                    import_object, *item.import_location
                )
                warnings.warn(
                    f"workers take {item.label} from its file, and not as it is in memory: {reason}",
                    stacklevel=1,
                )

    def defining_modules(self) -> set[ModuleType]:
        """Return the user's modules that define the functions and classes to be sent."""
        names = {definition.__module__ for definition in self._walker.definitions} & sys.modules.keys()
        return {sys.modules[name] for name in names if is_user_code(sys.modules[name])}

    def setup_calls(self) -> Iterator[_CallOnUnpickle]:
        """Yield the calls that fill in modules, enum members and type hints as the job is unpickled."""
        for module, names in self._walker.modules.items():
            yield _CallOnUnpickle(setitem, self._importer.modules, module.__name__, module)
            for name in names:
                yield _CallOnUnpickle(setattr, module, name, self._value_or_import(vars(module)[name]))
        for definition in self._walker.definitions:
            if isinstance(definition, EnumType):  # Its members may have attributes of their own.
                for member in vars(definition)["_member_map_"].values():
                    yield _CallOnUnpickle(_set_enum_member_attributes, member, dict(vars(member)))
            # Type hints in text are looked up in `sys.modules`, where a worker lacks the user's modules.
            if (
                isinstance(definition, type)
                and issubclass(definition, Event | Settings)
                and definition.__annotations__
            ):
                hints = get_type_hints(definition, include_extras=True)
                yield _CallOnUnpickle(
                    setattr,
                    definition,
                    "__annotations__",
                    {name: hints[name] for name in definition.__annotations__},
                )

    def reducer_override(self, value: Any) -> Any:
        """Tell pickle how to rebuild a value. Pickle calls this for all but plain values and containers.

        Cells, functions and classes are made empty and filled afterwards, since they may refer to themselves.
        """
        if id(value) in self.imported_on_worker:
            return self.imported_on_worker[id(value)].__reduce__()
        if reduction := custom_reduction(value):
            return reduction
        if isinstance(value, CellType):  # Functions that share a closure's variable go on sharing it.
            return _make_empty_cell, (), _cell_state(value), None, None, _fill_cell
        if isinstance(value, CodeType):  # cloudpickle would drop the file's name, which messages need.
            return marshal.loads, (marshal.dumps(value),)
        if type(value) is LazyImportType:
            is_from = any(type(part) is LazyImportType for part in gc.get_referents(value))
            return _make_lazy_import, (lazy_import_path(value), is_from, self._importer)
        if isinstance(value, ModuleType) and is_user_code(value):
            return _identity, (self._module_rebuilder(vars(value)),)
        if isinstance(value, FunctionType) and is_user_code(value):
            global_values = {
                name: self._value_or_import(value.__globals__[name])
                for name in globals_named_by(value)
                if name in value.__globals__
            }
            state = (
                global_values,
                {name: getattr(value, name) for name in _FUNCTION_ATTRIBUTES},
                list(_library_submodules_used_by(value)),
            )
            constructor_arguments = (
                value.__code__,
                self._module_rebuilder(value.__globals__),
                value.__name__,
                value.__closure__,
            )
            return _make_empty_function, constructor_arguments, state, None, None, _fill_function
        usual = super().reducer_override(value)
        if isinstance(value, type) and is_user_code(value) and isinstance(usual, tuple):
            make, arguments, *state_items = usual
            # Without cloudpickle's tracking id, each job gets a new class and leaves earlier jobs' alone.
            arguments = tuple(None if _is_class_tracking_id(argument) else argument for argument in arguments)
            return _make_empty_class, (make, arguments, type(value), value.__bases__), *state_items
        return usual

    def _value_or_import(self, value: object) -> object:
        """Return a value, or the call that imports it on the worker.

        This is needed because pickle does not call `reducer_override` for a plain container.
        """
        return self.imported_on_worker.get(id(value), value)

    def _module_rebuilder(self, namespace: dict[str, Any]) -> _CallOnUnpickle:
        """Return the one call that makes a worker's empty copy of the module with these globals."""
        if id(namespace) not in self._modules:
            attributes = {name: namespace[name] for name in ("__file__", "__package__") if name in namespace}
            self._modules[id(namespace)] = _CallOnUnpickle(
                _rebuild_module, str(namespace.get("__name__")), attributes, self._importer
            )
        return self._modules[id(namespace)]


class _UserModuleImporter(NamedTuple):
    """The `__import__` of the functions that were sent, which prefers the rebuilt modules to files."""

    modules: dict[str, ModuleType]
    unimported: dict[str, UnimportedModule]
    """The code of the modules that had not been imported when the job was sent. It runs when they are."""

    def __call__(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0
    ) -> ModuleType:
        absolute_name = resolve_name("." * level + name, globals["__package__"]) if level else name
        if absolute_name not in self.modules and absolute_name not in self.unimported:
            return builtins.__import__(name, globals, locals, fromlist, level)
        packages = accumulate(absolute_name.split("."), "{}.{}".format)
        for module in (*packages, *(f"{absolute_name}.{member}" for member in fromlist or ())):
            if module in self.unimported and module not in self.modules:
                self._run_module(module)
        return self.modules[absolute_name if fromlist else absolute_name.partition(".")[0]]

    def _run_module(self, name: str) -> None:
        """Import a module from the code that was sent for it."""
        source = self.unimported[name]
        package, _, last_name = name.rpartition(".")
        attributes = {"__file__": source.file or "", "__package__": name if source.is_package else package}
        module = self.modules[name] = _rebuild_module(name, attributes, self)
        try:
            exec(source.code, vars(module))
        except BaseException:
            del self.modules[name]
            raise
        if package:
            setattr(self.modules[package], last_name, module)


@contextmanager
def _pickle_modules_by_value(modules: set[ModuleType]) -> Iterator[None]:
    """Have cloudpickle send the classes and functions of some modules by value during a `with` block."""
    with ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _is_class_tracking_id(argument: object) -> bool:
    """Say whether an argument is the id by which cloudpickle recognises a class that it has seen before."""
    return isinstance(argument, str) and re.fullmatch(r"[0-9a-f]{32}", argument) is not None


def _is_importable_from_file(module: str, name: str) -> bool:
    return module != "__main__" and "<" not in name and hasattr(sys.modules.get(module), "__file__")


def _library_submodules_used_by(function: FunctionType) -> Iterator[ModuleType]:
    """Yield the submodules of libraries that a function reaches as attributes.

    A worker must import them too. For `scipy.optimize.brentq`, importing `scipy` is not enough.
    """
    names, _, words = find_names(function.__code__)
    values = (function.__globals__.get(name) for name in names)
    packages = [
        value.__name__ for value in values if isinstance(value, ModuleType) and not is_user_code(value)
    ]
    while packages:
        package = packages.pop()
        for name in (f"{package}.{word}" for word in words):
            if submodule := sys.modules.get(name):
                packages.append(name)
                yield submodule


def _cell_state(cell: CellType) -> tuple[object] | None:
    try:
        return (cell.cell_contents,)
    except ValueError:  # The variable has no value yet.
        return None


def _identity(value: object) -> object:
    return value


def _rebuild_module(name: str, attributes: dict[str, str], importer: _UserModuleImporter) -> ModuleType:
    """Make an empty module whose functions import through `importer`."""
    module = ModuleType(name)
    vars(module).update(attributes, __builtins__=vars(builtins) | {"__import__": importer})
    return module


def _make_lazy_import(path: str, is_from: bool, importer: _UserModuleImporter) -> object:
    """Make the placeholder of a `lazy import`, so that a worker too imports the module only if it is used."""
    namespace = vars(_rebuild_module("lazy", {}, importer))
    package, _, name = path.rpartition(".")
    exec(f"lazy from {package} import {name}" if is_from else f"lazy import {path}", namespace)
    return namespace[name if is_from else path.partition(".")[0]]


def _make_empty_class(
    make: Callable[..., type], arguments: tuple[object, ...], metaclass: type, bases: Sequence[type]
) -> type:
    """Make a class without its members, with the user's `__init_subclass__` and metaclass hooks off.

    Those hooks ran when the class was first defined, and would fail on a class that is still empty.
    """
    hooks = [(parent, "__init_subclass__") for base in bases for parent in base.__mro__]
    hooks += [(parent, name) for parent in metaclass.__mro__ for name in ("__new__", "__init__")]
    with ExitStack() as stack:
        for parent, name in hooks:
            if name in vars(parent) and is_user_code(parent):
                stack.callback(setattr, parent, name, vars(parent)[name])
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
    global_values, attributes, _ = (
        state  # The third item holds submodules, which unpickling has imported already.
    )
    function.__globals__.update(global_values)
    for name, value in attributes.items():
        setattr(function, name, value)
