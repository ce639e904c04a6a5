"""Errors that know the key of the wrong setting."""

from collections.abc import Iterator
from contextlib import contextmanager

from limanda.sim.errors import InputError


class SettingError(InputError):
    """A wrong setting. `key` grows as the error passes up through the tables around it."""

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem, self.key = problem, key

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


@contextmanager
def errors_under_key(key: object) -> Iterator[None]:
    """Put `key` in front of the key of any error raised inside."""
    try:
        yield
    except InputError as error:
        raise with_key_prefix(error, key) from None


def with_key_prefix(error: InputError, key: object) -> SettingError:
    if isinstance(error, SettingError):
        return SettingError(error.problem, f"{key}.{error.key}" if error.key else str(key))
    return SettingError(str(error), str(key))


def short_repr(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
