"""An object from R, and checked ways to what it holds."""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np
from attrs import define, evolve, field

from limanda.sim.batch import Array
from limanda.sim.errors import InputError


@define(eq=False, repr=False)
class RValue:
    """Numbers, text or other objects, with attributes. Code and pointers hold nothing."""

    data: Array | list[str | None] | list[RValue] = field(factory=list)
    attributes: dict[str, RValue] = field(factory=dict)
    origin: str = ""
    """The way to it in its file, for errors."""

    def members(self) -> Iterator[tuple[str, RValue]]:
        """Those of a list or an environment. One without a name goes by its place."""
        names = self.attributes["names"].strings() if "names" in self.attributes else []
        for at, item in enumerate(() if isinstance(self.data, np.ndarray) else self.data):
            if isinstance(item, RValue):
                name = (names[at] if at < len(names) else "") or str(at + 1)
                yield name, evolve(item, origin=f"{self.origin}${name}")

    def get(self, *path: str) -> RValue | None:
        """A member or a slot, and so on inwards. NULL and an empty vector count as absent."""
        name, *rest = path
        found = next((item for each, item in self.members() if each == name), None)
        if found is None and name in self.attributes:
            found = evolve(self.attributes[name], origin=f"{self.origin}@{name}")
        if found is None or not (len(found.data) or found.attributes.keys() - {"dim", "dimnames", "names"}):
            return None
        return found.get(*rest) if rest else found

    def __getitem__(self, name: str) -> RValue:
        return self.get(name) or self.fail(f"has no {name}")

    def strings(self) -> list[str]:
        if isinstance(self.data, np.ndarray):
            return [f"{each:.15g}" for each in self.data]
        return [each if isinstance(each, str) else "" for each in self.data]

    def numbers(self, *shape: int | None) -> Array:
        """In their dimensions, which must be those given, if any are. None stands for any length."""
        if not isinstance(self.data, np.ndarray):
            self.fail("holds no numbers")
        own = self.shape
        if np.prod(own, dtype=float) != len(self.data):
            self.fail(f"has {len(self.data)} values, which do not fill its dimensions")
        if shape and (
            len(shape) != len(own) or any(a not in (None, b) for a, b in zip(shape, own, strict=True))
        ):
            expected = " x ".join("any" if each is None else str(each) for each in shape)
            self.fail(f"has the dimensions {' x '.join(map(str, own))}; expected {expected}")
        return self.data.astype(float).reshape(own, order="F")

    def integers(self, low: int, high: int) -> list[int]:
        values = self.numbers().ravel("F")
        if not (len(values) and ((low <= values) & (values <= high) & (values == values.round())).all()):
            self.fail(f"should hold whole numbers from {low} to {high}")
        return [int(each) for each in values]

    def first_number(self) -> float:
        """The first."""
        values = self.numbers().ravel()
        return float(values[0]) if len(values) else self.fail("is empty")

    @property
    def shape(self) -> tuple[int, ...]:
        dim = self.attributes.get("dim")
        if dim is None:
            return (len(self.data),)
        lengths = dim.data if isinstance(dim.data, np.ndarray) else np.zeros(0)
        if not (0 < len(lengths) <= 8 and ((lengths >= 0) & (lengths <= max(len(self.data), 1e4))).all()):
            self.fail("has dimensions that cannot be")
        return tuple(int(each) for each in lengths)

    def dimension_names(self, axis: int) -> list[str]:
        """The names along a dimension, if it has any."""
        names = [item for _, item in self.attributes.get("dimnames", RValue()).members()]
        return names[axis].strings() if axis < len(names) else []

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.origin} {problem}")


def named_list(items: dict[str, RValue]) -> RValue:
    return RValue(list(items.values()), {"names": RValue(list[str | None](items))})
