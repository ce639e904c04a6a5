"""Lets a user's code on a worker start processes of its own, as it can without workers.

Two things are in the way. A worker is a daemon, and `multiprocessing` gives daemons no children. And the
user's functions have come to the worker by value, so a child could not import them by name, as pickle
expects.
"""

from multiprocessing import current_process, get_start_method, set_start_method
from multiprocessing.reduction import ForkingPickler
from types import FunctionType
from typing import Any

import cloudpickle

from limanda.sim.user_code.ownership import is_user_code


def allow_child_processes() -> None:
    """Set up this worker process, for good. Its parent still takes it for a daemon, and so still ends it."""
    current_process().daemon = False
    if get_start_method(allow_none=True) == "loky":  # A child would not know the worker's own method.
        set_start_method(None, force=True)
    _send_user_code_by_value()


def _send_user_code_by_value() -> None:
    ForkingPickler.reducer_override = _reduce_user_definition  # type: ignore[method-assign, assignment]


def _reduce_user_definition(_: ForkingPickler, value: object) -> Any:
    if isinstance(value, FunctionType | type) and is_user_code(value):
        return _load_user_definition, (cloudpickle.dumps(value),)
    return NotImplemented


def _load_user_definition(pickled: bytes) -> object:
    """Rebuild a function or class in a child, which may then send objects of the user's classes back."""
    _send_user_code_by_value()
    return cloudpickle.loads(pickled)
