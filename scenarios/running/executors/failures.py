"""Trims tracebacks to the user's own code, and carries errors back from workers.

A run calls `trim_traceback` on an error before the user sees it. A worker returns an error as a
`SerialisedError`, which the main process raises again with a `WorkerTraceback` as its cause.
"""

import traceback
from collections.abc import Iterable
from contextlib import suppress
from types import FrameType, TracebackType
from typing import Any, NamedTuple

from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob
from limanda.sim import InputError

_FRAMEWORK_MODULE_PREFIXES = ("limanda.", "simpy.", "contextlib")
_FRAMES_KEPT_AT_EACH_END = 6
"""How many frames are kept at each end of a traceback, when a user's own calls go very deep."""


class WorkerTraceback(Exception):
    """The text of a traceback from a worker, which is shown as the cause of the worker's error."""


class SerialisedError(NamedTuple):
    """An error from a worker, in a form that can always be sent to the main process."""

    pickled_forms: list[bytes]
    """The error in each form that could be pickled, best first.

    The forms are the error itself; its class, arguments and attributes; and a `RuntimeError` with its text.
    """
    traceback_text: str

    @classmethod
    def from_error(cls, error: BaseException, serialised_job: SerialisedJob) -> SerialisedError:
        """Pack an error on a worker, with the user's frames or, if there are none, the last three frames."""
        frames = list(traceback.walk_tb(error.__traceback__))
        notes = getattr(error, "__notes__", [])
        # Pickle would call the error's class, which fails if that has arguments of its own.
        in_parts = type(error), error.args, vars(error)
        in_words = RuntimeError, (f"{type(error).__name__}: {error}",), {"__notes__": notes}
        forms = []
        for form in (error, in_parts, in_words):
            with suppress(Exception):
                forms.append(serialised_job.serialise_reply(form))
        user_frames = [(frame, line) for frame, line in frames if _is_user_frame(frame)]
        return cls(forms, _format_frames(user_frames or frames[-3:]))

    def as_error(self, serialised_job: SerialisedJob) -> BaseException:
        """Rebuild the error in the main process, from the first form that can be unpickled."""
        for form in self.pickled_forms:
            with suppress(Exception):
                error = _rebuild_error(serialised_job.deserialise_reply(form))
                break
        error.__cause__ = WorkerTraceback(f"\n{self.traceback_text}")
        return error.with_traceback(None)


def _rebuild_error(form: Any) -> BaseException:
    """Make an error from one of its forms, without calling the `__init__` of its class."""
    if isinstance(form, BaseException):
        return form
    error_type, arguments, attributes = form
    error: BaseException = error_type.__new__(error_type)
    error.args = arguments
    vars(error).update(attributes)
    return error


def trim_traceback(error: Exception) -> None:
    """Remove the frames of limanda and SimPy from an error's traceback, in place.

    An error that is not about input, never passed through a user's code and did not come from a worker is a
    bug in limanda, and keeps its whole traceback.
    """
    user_entries = []
    entry = error.__traceback__
    while entry is not None:
        if _is_user_frame(entry.tb_frame):
            user_entries.append(entry)
        entry = entry.tb_next
    is_from_worker = isinstance(error.__cause__, WorkerTraceback)
    if not user_entries and not isinstance(error, InputError) and not is_from_worker:
        return
    outermost = user_entries[:_FRAMES_KEPT_AT_EACH_END]
    innermost = user_entries[_FRAMES_KEPT_AT_EACH_END:][-_FRAMES_KEPT_AT_EACH_END:]
    trimmed = None
    for entry in reversed(outermost + innermost):
        trimmed = TracebackType(trimmed, entry.tb_frame, entry.tb_lasti, entry.tb_lineno)
    error.__traceback__ = trimmed


def _is_user_frame(frame: FrameType) -> bool:
    return not frame.f_globals.get("__name__", "").startswith(_FRAMEWORK_MODULE_PREFIXES)


def _format_frames(frames: Iterable[tuple[FrameType, int]]) -> str:
    summary = [
        traceback.FrameSummary(frame.f_code.co_filename, line, frame.f_code.co_name) for frame, line in frames
    ]
    return "".join(traceback.format_list(summary)).rstrip()
