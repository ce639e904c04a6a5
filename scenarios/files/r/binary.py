"""R's serialisation, as `save` and `saveRDS` write it. The format is in "R Internals", section 1.8.

Functions, byte code and pointers have no length to skip them by, so they are walked and dropped.
"""

import re
import struct
from enum import IntEnum
from typing import NoReturn

import numpy as np
from attrs import define, evolve, field

from limanda.scenarios.files.r.values import RValue, named_list
from limanda.sim.errors import InputError

MAX_OBJECTS = 5_000_000
MAX_TOTAL_SEQUENCE_LENGTH = 20_000_000
_FILE_HEADER = re.compile(rb"(RD[XAB][23]\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n)")
_INTEGER_NA = -(2**31)


class RType(IntEnum):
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


_PAIRLIST_TYPES = {RType.PAIRS, RType.CLOSURE, RType.PROMISE, RType.CALL, RType.DOTS}
_EMPTY_TYPES = {241, 242, 250, 251, 252, 253, RType.NULL}
_CODE_TYPES_WITH_ATTRIBUTES = {RType.PAIRS_WITH_ATTRIBUTES, RType.CALL_WITH_ATTRIBUTES}
_CODE_TYPES = {
    RType.PAIRS,
    RType.CALL,
    RType.SHARED_CODE,
    RType.SHARED_CODE_AGAIN,
    *_CODE_TYPES_WITH_ATTRIBUTES,
}
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN_1 = 1 << 9, 1 << 10, 1 << 14


def is_serialised(content: bytes) -> bool:
    return _FILE_HEADER.match(content) is not None


def unserialise(content: bytes, name: str) -> RValue:
    """The one object of an RDS file, or a list of the objects of an RData file, once it is unpacked."""
    start = _FILE_HEADER.match(content)
    if start is None or start[2].startswith(b"A"):
        raise InputError(f"{name} is not in R's binary format; save it again with ascii = FALSE")
    reader = _RBinaryReader(content, name, ">" if start[2].startswith(b"X") else "<", start.start(2) + 2)
    try:
        return evolve(reader.read_root(), origin=name)
    except RecursionError:
        reader.fail("its objects lie too deep inside one another")


@define(eq=False)
class _RBinaryReader:
    content: bytes
    name: str
    byte_order: str
    position: int
    _references: list[RValue] = field(factory=list, init=False)
    _object_count: int = field(default=0, init=False)
    _total_sequence_length: float = field(default=0, init=False)

    def read_root(self) -> RValue:
        version, _, _ = (self._read_integer() for _ in range(3))
        if version == 3:
            self._advance(self._read_integer())  # The encoding in which R wrote it.
        return self._read_item()

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.name} cannot be read as R data: {problem}") from None

    def _advance(self, count: int) -> int:
        """Pass some bytes, and give where they start."""
        if not 0 <= count <= len(self.content) - self.position:
            self.fail("it is cut short or damaged")
        self.position += count
        return self.position - count

    def _read_integer(self) -> int:
        number: int = struct.unpack_from(f"{self.byte_order}i", self.content, self._advance(4))[0]
        return number

    def _read_length(self) -> int:
        length = self._read_integer()
        length = (
            (self._read_integer() << 32) + (self._read_integer() & 0xFFFFFFFF) if length == -1 else length
        )
        return (
            length
            if 0 <= length <= len(self.content) - self.position
            else self.fail("it is cut short or damaged")
        )

    def _read_item(self, flags: int | None = None) -> RValue:
        flags = self._read_integer() if flags is None else flags
        self._object_count += 1
        if self._object_count > MAX_OBJECTS:
            self.fail(f"it has more than {MAX_OBJECTS:,} objects; save the assessment by itself")
        match kind := flags & 0xFF:
            case _ if kind in _EMPTY_TYPES:
                return RValue()
            case _ if kind in _PAIRLIST_TYPES:
                return self._read_pairlist(flags)
            case RType.REFERENCE:
                at = flags >> 8 or self._read_integer()
                return (
                    self._references[at - 1]
                    if 0 < at <= len(self._references)
                    else self.fail("it is damaged")
                )
            case RType.SYMBOL:
                return self._add_reference(self._read_item())
            case RType.PERSISTENT | RType.PACKAGE | RType.NAMESPACE:
                self._read_integer()
                self._read_items()
                return self._add_reference(RValue())
            case RType.ENVIRONMENT:
                return self._read_environment()
            case RType.ALTREP:
                return self._read_altrep()
        value = self._read_content(flags)
        if flags & _HAS_ATTRIBUTES:
            value.attributes = dict(self._read_item().members())
        return value

    def _read_content(self, flags: int) -> RValue:
        match kind := flags & 0xFF:
            case RType.LOGICALS | RType.INTEGERS:
                numbers = self._read_numbers("i4")
                return RValue(np.where(numbers == _INTEGER_NA, np.nan, numbers))
            case RType.DOUBLES:
                return RValue(self._read_numbers("f8"))
            case RType.CHARACTERS | RType.SPECIAL | RType.BUILTIN:
                if (length := self._read_integer()) == -1:
                    return RValue(list[str | None]([None]))
                text = self.content[self._advance(length) : self.position]
                return RValue(
                    list[str | None]([text.decode("latin-1" if flags & _IS_LATIN_1 else "utf-8", "replace")])
                )
            case RType.STRINGS:
                return RValue(list[str | None]("".join(each.strings()[:1]) for each in self._read_items()))
            case RType.LIST | RType.EXPRESSIONS:
                return RValue(self._read_items())
            case RType.COMPLEXES | RType.BYTES:
                self._advance(self._read_length() * (16 if kind == RType.COMPLEXES else 1))
            case RType.BYTE_CODE:
                self._read_integer()
                self._skip_byte_code()
            case RType.POINTER:
                self._add_reference(RValue())
                self._read_item()
                self._read_item()
            case RType.WEAK_REFERENCE:
                self._add_reference(RValue())
            case _ if kind != RType.S4:
                self.fail("it is damaged")
        return RValue()

    def _read_numbers(self, kind: str) -> np.ndarray[tuple[int], np.dtype[np.float64]]:
        count, dtype = self._read_length(), np.dtype(self.byte_order + kind)
        return np.frombuffer(self.content, dtype, count, self._advance(count * dtype.itemsize))

    def _read_items(self) -> list[RValue]:
        return [self._read_item() for _ in range(self._read_length())]

    def _add_reference(self, value: RValue) -> RValue:
        self._references.append(value)
        return value

    def _read_pairlist(self, flags: int) -> RValue:
        """A list of pairs, each of which leads to the next. Only a plain one is data."""
        is_data, items, names = flags & 0xFF == RType.PAIRS, [], list[str | None]()
        while flags & 0xFF in _PAIRLIST_TYPES:
            if flags & _HAS_ATTRIBUTES:
                self._read_item()
            names.append("".join(self._read_item().strings()[:1]) if flags & _HAS_TAG else None)
            items.append(self._read_item())
            flags = self._read_integer()
        self._read_item(flags)
        return RValue(items, {"names": RValue(names)}) if is_data else RValue()

    def _read_environment(self) -> RValue:
        self._read_integer()  # Whether it is locked.
        environment = self._add_reference(RValue())
        _, frame, buckets, _ = (self._read_item() for _ in range(4))
        chains = [frame, *(chain for _, chain in buckets.members())]
        contents = named_list({name: item for chain in chains for name, item in chain.members()})
        environment.data, environment.attributes = contents.data, contents.attributes
        return environment

    def _read_altrep(self) -> RValue:
        """A vector that is stored in a shorter or a wrapped form."""
        about, state, attributes = (self._read_item() for _ in range(3))
        form = "".join(next(about.members(), ("", about))[1].strings()[:1])
        inner, value = next(state.members(), ("", RValue()))[1], RValue()
        if form.startswith("compact_") and isinstance(state.data, np.ndarray) and len(state.data) == 3:
            count, first, step = state.data
            self._total_sequence_length += count
            if count >= 0 and self._total_sequence_length <= MAX_TOTAL_SEQUENCE_LENGTH:
                value = RValue(first + step * np.arange(int(count)))
        elif form == "deferred_string":
            value = RValue(list[str | None](inner.strings()))
        elif form.startswith("wrap_"):
            value = RValue(inner.data)
        value.attributes = dict(attributes.members())
        return value

    def _skip_byte_code(self) -> None:
        self._read_item()
        for _ in range(self._read_length()):
            if (kind := self._read_integer()) == RType.BYTE_CODE:
                self._skip_byte_code()
            else:
                self._skip_code(kind)

    def _skip_code(self, kind: int) -> None:
        while kind in _CODE_TYPES:
            if kind == RType.SHARED_CODE_AGAIN:
                self._read_integer()
                return
            if kind == RType.SHARED_CODE:
                _, kind = self._read_integer(), self._read_integer()
            if kind in _CODE_TYPES_WITH_ATTRIBUTES:
                self._read_item()
            self._read_item()
            self._skip_code(self._read_integer())
            kind = self._read_integer()
        self._read_item()
