"""Errors that name the key of the wrong setting, such as `stocks.cod.weight.3`.

The code that finds a wrong value seldom knows where the value sits in the scenario. So it raises a
`SettingError`, and each enclosing table puts its own key in front as the error passes up.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from limanda.sim.errors import InputError


class SettingError(InputError):
    """An error in a setting, with the `problem` in words and the dotted `key` of the setting.

    The key grows as the error passes up through the enclosing tables. The message is `key: problem`.
    """

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem = problem
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


@contextmanager
def errors_under_key(key: object) -> Iterator[None]:
    """Put `key` in front of the key of any `InputError` that is raised inside the `with` block."""
    try:
        yield
    except InputError as error:
        raise with_key_prefix(error, key) from None


def with_key_prefix(error: InputError, key: object) -> SettingError:
    """Make a `SettingError` with the same problem as `error`, and with `key` in front of its key."""
    if isinstance(error, SettingError):
        return SettingError(error.problem, f"{key}.{error.key}" if error.key else str(key))
    return SettingError(str(error), str(key))


def short_repr(value: object) -> str:
    """Show a value in at most 60 characters, for an error message. Booleans are spelt as in TOML."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
