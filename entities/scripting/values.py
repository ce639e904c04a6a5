"""What the scripts of a batch have given side by side, in the form that the entities take."""

from limanda.entities.parameters.numbers import PerReplicate
from limanda.sim.batch import Array


def texts(column: Array) -> str | Array:
    words: str | Array = column.item() if len(column) == 1 else column
    return words


def as_setting(column: Array) -> float | PerReplicate:
    """One number that all gave stays as they gave it, since a setting may need it whole."""
    if len(column) == 1:
        number: float = column.item()
        return number
    return column.astype(float).view(PerReplicate)
