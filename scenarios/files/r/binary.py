"""R's serialisation, as `save` and `saveRDS` write it. The format is in "R Internals", section 1.8.

Functions, byte code and pointers have no length to skip them by, so they are walked and dropped.
"""

import re
import struct
from enum import IntEnum
from typing import NoReturn

import numpy as np
from attrs import define, evolve, field

from limanda.scenarios.files.r.values import RValue, named
from limanda.sim.errors import InputError

MOST_OBJECTS = 5_000_000
LONGEST_SEQUENCES = 20_000_000
_START = re.compile(rb"(RD[XAB][23]\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n)")
_INTEGER_NA = -(2**31)


class Type(IntEnum):
    SYMBOL = 1
    PAIRS = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    CHARACTERS = 9
    LOGICALS = 10
    INTEGERS = 13
    DOUBLES = 14
    COMPLEXES = 15
    STRINGS = 16
    DOTS = 17
    LIST = 19
    EXPRESSIONS = 20
    BYTE_CODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    BYTES = 24
    S4 = 25
    ALTREP = 238
    PAIRS_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    SHARED_CODE_AGAIN = 243
    SHARED_CODE = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    NULL = 254
    REFERENCE = 255


_CHAINED = {Type.PAIRS, Type.CLOSURE, Type.PROMISE, Type.CALL, Type.DOTS}
_WITHOUT_CONTENT = {241, 242, 250, 251, 252, 253, Type.NULL}
_CODE_WITH_ATTRIBUTES = {Type.PAIRS_WITH_ATTRIBUTES, Type.CALL_WITH_ATTRIBUTES}
_CODE = {Type.PAIRS, Type.CALL, Type.SHARED_CODE, Type.SHARED_CODE_AGAIN, *_CODE_WITH_ATTRIBUTES}
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN_1 = 1 << 9, 1 << 10, 1 << 14


def is_serialised(content: bytes) -> bool:
    return _START.match(content) is not None


def unserialise(content: bytes, name: str) -> RValue:
    """The one object of an RDS file, or a list of the objects of an RData file, once it is unpacked."""
    start = _START.match(content)
    if start is None or start[2].startswith(b"A"):
        raise InputError(f"{name} is not in R's binary format; save it again with ascii = FALSE")
    reader = _Reader(content, name, ">" if start[2].startswith(b"X") else "<", start.start(2) + 2)
    try:
        return evolve(reader.whole(), where=name)
    except RecursionError:
        reader.fail("its objects lie too deep inside one another")


@define(eq=False)
class _Reader:
    content: bytes
    name: str
    order: str
    place: int
    _references: list[RValue] = field(factory=list, init=False)
    _objects: int = field(default=0, init=False)
    _in_sequences: float = field(default=0, init=False)

    def whole(self) -> RValue:
        version, _, _ = (self._integer() for _ in range(3))
        if version == 3:
            self._take(self._integer())  # The encoding in which R wrote it.
        return self._item()

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.name} cannot be read as R data: {problem}") from None

    def _take(self, count: int) -> int:
        """Pass some bytes, and give where they start."""
        if not 0 <= count <= len(self.content) - self.place:
            self.fail("it is cut short or damaged")
        self.place += count
        return self.place - count

    def _integer(self) -> int:
        number: int = struct.unpack_from(f"{self.order}i", self.content, self._take(4))[0]
        return number

    def _length(self) -> int:
        length = self._integer()
        length = (self._integer() << 32) + (self._integer() & 0xFFFFFFFF) if length == -1 else length
        return (
            length
            if 0 <= length <= len(self.content) - self.place
            else self.fail("it is cut short or damaged")
        )

    def _item(self, flags: int | None = None) -> RValue:
        flags = self._integer() if flags is None else flags
        self._objects += 1
        if self._objects > MOST_OBJECTS:
            self.fail(f"it has more than {MOST_OBJECTS:,} objects; save the assessment by itself")
        match kind := flags & 0xFF:
            case _ if kind in _WITHOUT_CONTENT:
                return RValue()
            case _ if kind in _CHAINED:
                return self._chain(flags)
            case Type.REFERENCE:
                at = flags >> 8 or self._integer()
                return (
                    self._references[at - 1]
                    if 0 < at <= len(self._references)
                    else self.fail("it is damaged")
                )
            case Type.SYMBOL:
                return self._remembered(self._item())
            case Type.PERSISTENT | Type.PACKAGE | Type.NAMESPACE:
                self._integer()
                self._items()
                return self._remembered(RValue())
            case Type.ENVIRONMENT:
                return self._environment()
            case Type.ALTREP:
                return self._alternative()
        value = self._content(flags)
        if flags & _HAS_ATTRIBUTES:
            value.attributes = dict(self._item().members())
        return value

    def _content(self, flags: int) -> RValue:
        match kind := flags & 0xFF:
            case Type.LOGICALS | Type.INTEGERS:
                numbers = self._numbers("i4")
                return RValue(np.where(numbers == _INTEGER_NA, np.nan, numbers))
            case Type.DOUBLES:
                return RValue(self._numbers("f8"))
            case Type.CHARACTERS | Type.SPECIAL | Type.BUILTIN:
                if (length := self._integer()) == -1:
                    return RValue(list[str | None]([None]))
                text = self.content[self._take(length) : self.place]
                return RValue(
                    list[str | None]([text.decode("latin-1" if flags & _IS_LATIN_1 else "utf-8", "replace")])
                )
            case Type.STRINGS:
                return RValue(list[str | None]("".join(each.strings()[:1]) for each in self._items()))
            case Type.LIST | Type.EXPRESSIONS:
                return RValue(self._items())
            case Type.COMPLEXES | Type.BYTES:
                self._take(self._length() * (16 if kind == Type.COMPLEXES else 1))
            case Type.BYTE_CODE:
                self._integer()
                self._pass_byte_code()
            case Type.POINTER:
                self._remembered(RValue())
                self._item()
                self._item()
            case Type.WEAK_REFERENCE:
                self._remembered(RValue())
            case _ if kind != Type.S4:
                self.fail("it is damaged")
        return RValue()

    def _numbers(self, kind: str) -> np.ndarray[tuple[int], np.dtype[np.float64]]:
        count, dtype = self._length(), np.dtype(self.order + kind)
        return np.frombuffer(self.content, dtype, count, self._take(count * dtype.itemsize))

    def _items(self) -> list[RValue]:
        return [self._item() for _ in range(self._length())]

    def _remembered(self, value: RValue) -> RValue:
        self._references.append(value)
        return value

    def _chain(self, flags: int) -> RValue:
        """A list of pairs, each of which leads to the next. Only a plain one is data."""
        is_data, items, names = flags & 0xFF == Type.PAIRS, [], list[str | None]()
        while flags & 0xFF in _CHAINED:
            if flags & _HAS_ATTRIBUTES:
                self._item()
            names.append("".join(self._item().strings()[:1]) if flags & _HAS_TAG else None)
            items.append(self._item())
            flags = self._integer()
        self._item(flags)
        return RValue(items, {"names": RValue(names)}) if is_data else RValue()

    def _environment(self) -> RValue:
        self._integer()  # Whether it is locked.
        environment = self._remembered(RValue())
        _, frame, buckets, _ = (self._item() for _ in range(4))
        chains = [frame, *(chain for _, chain in buckets.members())]
        contents = named({name: item for chain in chains for name, item in chain.members()})
        environment.data, environment.attributes = contents.data, contents.attributes
        return environment

    def _alternative(self) -> RValue:
        """A vector that is stored in a shorter or a wrapped form."""
        about, state, attributes = (self._item() for _ in range(3))
        form = "".join(next(about.members(), ("", about))[1].strings()[:1])
        inner, value = next(state.members(), ("", RValue()))[1], RValue()
        if form.startswith("compact_") and isinstance(state.data, np.ndarray) and len(state.data) == 3:
            count, first, step = state.data
            self._in_sequences += count
            if count >= 0 and self._in_sequences <= LONGEST_SEQUENCES:
                value = RValue(first + step * np.arange(int(count)))
        elif form == "deferred_string":
            value = RValue(list[str | None](inner.strings()))
        elif form.startswith("wrap_"):
            value = RValue(inner.data)
        value.attributes = dict(attributes.members())
        return value

    def _pass_byte_code(self) -> None:
        self._item()
        for _ in range(self._length()):
            if (kind := self._integer()) == Type.BYTE_CODE:
                self._pass_byte_code()
            else:
                self._pass_code(kind)

    def _pass_code(self, kind: int) -> None:
        while kind in _CODE:
            if kind == Type.SHARED_CODE_AGAIN:
                self._integer()
                return
            if kind == Type.SHARED_CODE:
                _, kind = self._integer(), self._integer()
            if kind in _CODE_WITH_ATTRIBUTES:
                self._item()
            self._item()
            self._pass_code(self._integer())
            kind = self._integer()
        self._item()
