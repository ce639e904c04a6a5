"""Brings an error home from a worker, with the user's part of its traceback and no more."""

import traceback
from collections.abc import Iterable
from types import FrameType
from typing import NamedTuple

_MACHINERY = ("limanda.", "simpy.")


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

    def as_error(self) -> Exception:
        self.error.__cause__ = OnWorker(f"\n{self.trace}")
        return self.error.with_traceback(None)


def _is_users(frame: FrameType) -> bool:
    return not frame.f_globals.get("__name__", "").startswith(_MACHINERY)


def _formatted(frames: Iterable[tuple[FrameType, int]]) -> str:
    summary = [traceback.FrameSummary(_file_of(frame), line, frame.f_code.co_name) for frame, line in frames]
    return "".join(traceback.format_list(summary)).rstrip()


def _file_of(frame: FrameType) -> str:
    """Code that was sent by value may have lost its file's name, but its module has not."""
    name = frame.f_code.co_filename
    return str(frame.f_globals.get("__file__", name)) if name.startswith("<") else name
