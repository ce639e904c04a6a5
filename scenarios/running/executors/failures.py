"""Gives an error the user's part of its traceback and no more, and brings it home from a worker."""

import traceback
from collections.abc import Iterable
from contextlib import suppress
from types import FrameType, TracebackType
from typing import Any, NamedTuple

from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob
from limanda.sim import InputError

_FRAMEWORK_MODULE_PREFIXES = ("limanda.", "simpy.", "contextlib")
_FRAMES_KEPT_AT_EACH_END = 6
"""The frames kept at each end, where a user's own calls go very deep."""


class WorkerTraceback(Exception):
    """Where on a worker an error came from."""


class SerialisedError(NamedTuple):
    pickled_forms: list[bytes]
    """The error in as many forms as could be sent, the truest first."""
    traceback_text: str

    @classmethod
    def from_error(cls, error: BaseException, parcel: SerialisedJob) -> SerialisedError:
        """An error that never passed through a user's code keeps its last few frames."""
        frames, notes = list(traceback.walk_tb(error.__traceback__)), getattr(error, "__notes__", [])
        # Pickle would call the error's class, which fails if that has arguments of its own.
        in_parts = type(error), error.args, vars(error)
        in_words = RuntimeError, (f"{type(error).__name__}: {error}",), {"__notes__": notes}
        forms = []
        for form in (error, in_parts, in_words):
            with suppress(Exception):
                forms.append(parcel.serialise_reply(form))
        return cls(forms, _format_frames([each for each in frames if _is_user_frame(each[0])] or frames[-3:]))

    def as_error(self, parcel: SerialisedJob) -> BaseException:
        for form in self.pickled_forms:
            with suppress(Exception):
                error = _rebuild_error(parcel.deserialise_reply(form))
                break
        error.__cause__ = WorkerTraceback(f"\n{self.traceback_text}")
        return error.with_traceback(None)


def _rebuild_error(form: Any) -> BaseException:
    if isinstance(form, BaseException):
        return form
    kind, arguments, attributes = form
    error: BaseException = kind.__new__(kind)
    error.args = arguments
    vars(error).update(attributes)
    return error


def trim_traceback(error: Exception) -> None:
    """One that is not about input, and never passed through a user's code, is ours and keeps it all."""
    steps, trace = [], error.__traceback__
    while trace is not None:
        steps += [trace] * _is_user_frame(trace.tb_frame)
        trace = trace.tb_next
    if not steps and not isinstance(error, InputError) and not isinstance(error.__cause__, WorkerTraceback):
        return
    for step in reversed(
        steps[:_FRAMES_KEPT_AT_EACH_END] + steps[_FRAMES_KEPT_AT_EACH_END:][-_FRAMES_KEPT_AT_EACH_END:]
    ):
        trace = TracebackType(trace, step.tb_frame, step.tb_lasti, step.tb_lineno)
    error.__traceback__ = trace


def _is_user_frame(frame: FrameType) -> bool:
    return not frame.f_globals.get("__name__", "").startswith(_FRAMEWORK_MODULE_PREFIXES)


def _format_frames(frames: Iterable[tuple[FrameType, int]]) -> str:
    summary = [
        traceback.FrameSummary(_source_file_name(frame), line, frame.f_code.co_name) for frame, line in frames
    ]
    return "".join(traceback.format_list(summary)).rstrip()


def _source_file_name(frame: FrameType) -> str:
    """Code that was sent by value may have lost its file's name, but its module has not."""
    name = frame.f_code.co_filename
    return str(frame.f_globals.get("__file__", name)) if name.startswith("<") else name
