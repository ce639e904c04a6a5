"""Gives an error the user's part of its traceback and no more, and brings it home from a worker."""

import pickle
import traceback
from collections.abc import Iterable
from contextlib import suppress
from types import FrameType, TracebackType
from typing import Any, NamedTuple

import cloudpickle

from limanda.sim import InputError

_MACHINERY = ("limanda.", "simpy.", "contextlib", "joblib.")
_ENDS = 6
"""The frames kept at each end, where a user's own calls go very deep."""


class OnWorker(Exception):
    """Where on a worker an error came from."""


class Failure(NamedTuple):
    error: Exception
    trace: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        """An error that never passed through a user's code keeps its last few frames."""
        frames = list(traceback.walk_tb(error.__traceback__))
        return cls(error, _formatted([each for each in frames if _is_users(each[0])] or frames[-3:]))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle would call the error's class, which fails if that has arguments of its own."""
        error = self.error
        for parts in ((error, None, None, self.trace), (type(error), error.args, vars(error), self.trace)):
            with suppress(Exception):
                _failure(*pickle.loads(cloudpickle.dumps(parts)))
                return _failure, parts
        notes = {"__notes__": getattr(error, "__notes__", [])}
        return _failure, (RuntimeError, (f"{type(error).__name__}: {error}",), notes, self.trace)

    def as_error(self) -> Exception:
        self.error.__cause__ = OnWorker(f"\n{self.trace}")
        return self.error.with_traceback(None)


def _failure(
    error: Any, arguments: tuple[object, ...] | None, attributes: dict[str, object], trace: str
) -> Failure:
    if arguments is not None:
        error = error.__new__(error)
        error.args = arguments
        vars(error).update(attributes)
    return Failure(error, trace)


def shorten(error: Exception) -> None:
    """One that is not about input, and never passed through a user's code, is ours and keeps it all."""
    steps, trace = [], error.__traceback__
    while trace is not None:
        steps += [trace] * _is_users(trace.tb_frame)
        trace = trace.tb_next
    if not steps and not isinstance(error, InputError) and not isinstance(error.__cause__, OnWorker):
        return
    for step in reversed(steps[:_ENDS] + steps[_ENDS:][-_ENDS:]):
        trace = TracebackType(trace, step.tb_frame, step.tb_lasti, step.tb_lineno)
    error.__traceback__ = trace


def _is_users(frame: FrameType) -> bool:
    return not frame.f_globals.get("__name__", "").startswith(_MACHINERY)


def _formatted(frames: Iterable[tuple[FrameType, int]]) -> str:
    summary = [traceback.FrameSummary(_file_of(frame), line, frame.f_code.co_name) for frame, line in frames]
    return "".join(traceback.format_list(summary)).rstrip()


def _file_of(frame: FrameType) -> str:
    """Code that was sent by value may have lost its file's name, but its module has not."""
    name = frame.f_code.co_filename
    return str(frame.f_globals.get("__file__", name)) if name.startswith("<") else name
