"""An R object in Python, with checked access to its members, numbers and text.

The readers in `binary` and `source` build a tree of `RValue`s from a file. The importer's readers of FLStock,
SAM, WHAM and ASAP then take what they need from the tree. Whatever is missing or has the wrong shape raises
an `InputError` that says where in the file it is.
"""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np
from attrs import define, evolve, field

from limanda.sim.batch import Array
from limanda.sim.errors import InputError


@define(eq=False, repr=False)
class RValue:
    """One R object: a vector of numbers, a vector of text, or a list of other objects, with its attributes.

    R's NULL, functions and pointers all become an `RValue` with no data. Every `RValue` is true in a
    condition, so `if value.get("x")` asks only whether the member is there.
    """

    data: Array | list[str | None] | list[RValue] = field(factory=list)
    """The elements. Numbers are a flat array in R's column-major order, with NaN for NA."""
    attributes: dict[str, RValue] = field(factory=dict)
    """R's attributes, such as `names` and `dim`. The slots of an S4 object are attributes too."""
    origin: str = ""
    """The file and the object's path in it, such as `fit.rds$pl$logN`, for error messages."""

    def members(self) -> Iterator[tuple[str, RValue]]:
        """Yield the name and value of each member of a list or an environment.

        A member without a name is named after its position, counting from 1.
        """
        if isinstance(self.data, np.ndarray):
            return
        names = self.attributes["names"].strings() if "names" in self.attributes else []
        for index, item in enumerate(self.data):
            if isinstance(item, RValue):
                given_name = names[index] if index < len(names) else ""
                name = given_name or str(index + 1)
                yield name, evolve(item, origin=f"{self.origin}${name}")

    def get(self, *path: str) -> RValue | None:
        """Find a member or a slot by name, or return None if it is absent.

        Further names lead inwards, so `get("pl", "logN")` is R's `$pl$logN`. NULL and an empty vector count
        as absent.
        """
        name, *rest = path
        member = next((item for item_name, item in self.members() if item_name == name), None)
        if member is None and name in self.attributes:
            member = evolve(self.attributes[name], origin=f"{self.origin}@{name}")
        if member is None:
            return None
        # An S4 object has no data, but its slots make it present.
        if not (len(member.data) or member.attributes.keys() - {"dim", "dimnames", "names"}):
            return None
        return member.get(*rest) if rest else member

    def __getitem__(self, name: str) -> RValue:
        """Find a member or a slot that must be present."""
        if (member := self.get(name)) is None:
            self.fail(f"has no {name}")
        return member

    def strings(self) -> list[str]:
        """Return the elements as text. An element that is neither a number nor text becomes ""."""
        if isinstance(self.data, np.ndarray):
            return [f"{number:.15g}" for number in self.data]
        return [item if isinstance(item, str) else "" for item in self.data]

    def numbers(self, *shape: int | None) -> Array:
        """Return the numbers as an array of floats, with the dimensions that they have in R.

        If a shape is given, the dimensions must match it. None stands for any length, so `numbers(None, 4)`
        requires a matrix with four columns.
        """
        if not isinstance(self.data, np.ndarray):
            self.fail("holds no numbers")
        actual_shape = self.shape
        if np.prod(actual_shape, dtype=float) != len(self.data):
            self.fail(f"has {len(self.data)} values, which do not fill its dimensions")
        matches = len(shape) == len(actual_shape) and all(
            wanted in (None, actual) for wanted, actual in zip(shape, actual_shape, strict=True)
        )
        if shape and not matches:
            expected = " x ".join("any" if length is None else str(length) for length in shape)
            self.fail(f"has the dimensions {' x '.join(map(str, actual_shape))}; expected {expected}")
        return self.data.astype(float).reshape(actual_shape, order="F")

    def integers(self, low: int, high: int) -> list[int]:
        """Return one or more whole numbers from `low` to `high`, as a flat list in column-major order."""
        values = self.numbers().ravel("F")
        is_valid = (low <= values) & (values <= high) & (values == values.round())
        if not (len(values) and is_valid.all()):
            self.fail(f"should hold whole numbers from {low} to {high}")
        return [int(value) for value in values]

    def first_number(self) -> float:
        """Return the first element of a numeric vector. R stores a single number as such a vector."""
        values = self.numbers().ravel()
        if not len(values):
            self.fail("is empty")
        return float(values[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths in the `dim` attribute, or else the length of the vector."""
        dim = self.attributes.get("dim")
        if dim is None:
            return (len(self.data),)
        lengths = dim.data if isinstance(dim.data, np.ndarray) else np.zeros(0)
        is_possible = (lengths >= 0) & (lengths <= max(len(self.data), 1e4))
        if not (0 < len(lengths) <= 8 and is_possible.all()):
            self.fail("has dimensions that cannot be")
        return tuple(int(length) for length in lengths)

    def dimension_names(self, axis: int) -> list[str]:
        """Return the labels along one axis of an array, or an empty list if the axis has none."""
        names = [item for _, item in self.attributes.get("dimnames", RValue()).members()]
        return names[axis].strings() if axis < len(names) else []

    def fail(self, problem: str) -> NoReturn:
        """Raise an `InputError` whose message is the object's origin followed by the problem."""
        raise InputError(f"{self.origin} {problem}")


def named_list(items: dict[str, RValue]) -> RValue:
    """Make an R list whose members are named after the keys of a dictionary."""
    return RValue(list(items.values()), {"names": RValue(list[str | None](items))})
