"""Reads R's binary serialisation format: the RData files of `save` and the RDS files of `saveRDS`.

`is_serialised` recognises the format, and `unserialise` turns a file's bytes into a tree of `RValue`s. The
format is described in "R Internals", section 1.8.

Only data are kept. Functions, byte code and pointers have no stored length by which to skip them, so they are
read through and then dropped.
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
"""The most R objects that one file may hold. Each string counts as an object."""
MAX_TOTAL_SEQUENCE_LENGTH = 20_000_000
"""The limit on the total length of a file's compact sequences, such as `1:9`. Any past it are left empty."""
_FILE_HEADER = re.compile(rb"(RD[XAB][23]\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n)")
"""Matches RData's optional first line, and then the encoding and version of the stream.

The encoding is X for big-endian binary, B for native binary, which is read as little-endian, or A for ASCII.
"""
_INTEGER_NA = -(2**31)


class RType(IntEnum):
    """The type codes of R's serialised objects. The code is the lowest byte of an object's flags.

    Codes up to 25 are R's own types (SEXPTYPE). The higher codes exist only in serialised data.
    """

    SYMBOL = 1
    PAIRS = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    CHARACTERS = 9
    """One string. A vector of strings is `STRINGS`."""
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
    """A vector in an alternative representation, such as a sequence stored as its length, start and step."""
    PAIRS_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    SHARED_CODE_AGAIN = 243
    SHARED_CODE = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    NULL = 254
    REFERENCE = 255
    """A repeat of an earlier symbol, environment or pointer, given by its number."""


_PAIRLIST_TYPES = {RType.PAIRS, RType.CLOSURE, RType.PROMISE, RType.CALL, RType.DOTS}
"""The types that are stored as a linked list."""
_EMPTY_TYPES = {241, 242, 250, 251, 252, 253, RType.NULL}
"""The types with nothing after their flags: NULL, R's built-in environments, and marks of missing values."""
_CODE_TYPES_WITH_ATTRIBUTES = {RType.PAIRS_WITH_ATTRIBUTES, RType.CALL_WITH_ATTRIBUTES}
_CODE_TYPES = {
    RType.PAIRS,
    RType.CALL,
    RType.SHARED_CODE,
    RType.SHARED_CODE_AGAIN,
    *_CODE_TYPES_WITH_ATTRIBUTES,
}
"""The types of R expression that have a layout of their own among the constants of byte code."""

# The bits of an object's flags. A tag is the name of an element of a linked list.
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_IS_LATIN_1 = 1 << 14


def is_serialised(content: bytes) -> bool:
    """Whether some decompressed bytes start as an RData or RDS file does."""
    return _FILE_HEADER.match(content) is not None


def unserialise(content: bytes, name: str) -> RValue:
    """Read the one object of an RDS file, or a named list of the objects of an RData file.

    `content` must already be decompressed. `name` is the file's name, for error messages.
    """
    header = _FILE_HEADER.match(content)
    if header is None or header[2].startswith(b"A"):
        raise InputError(f"{name} is not in R's binary format; save it again with ascii = FALSE")
    byte_order = ">" if header[2].startswith(b"X") else "<"
    reader = _RBinaryReader(content, name, byte_order, position=header.start(2) + 2)
    try:
        return evolve(reader.read_root(), origin=name)
    except RecursionError:
        reader.fail("its objects lie too deep inside one another")


@define(eq=False)
class _RBinaryReader:
    """Reads R objects one after another from serialised bytes.

    Each object starts with an integer of flags, which gives its type and says whether it has attributes.
    Every stored length is checked against the bytes that are left, so a damaged file gives an `InputError`.
    """

    content: bytes
    name: str
    """The file's name, for error messages."""
    byte_order: str
    """The byte order as `struct` and NumPy spell it: ">" or "<"."""
    position: int
    """The index of the next byte to read."""
    _references: list[RValue] = field(factory=list, init=False)
    """The objects that the file may refer to again, in the order in which they first appeared."""
    _object_count: int = field(default=0, init=False)
    _total_sequence_length: float = field(default=0, init=False)

    def read_root(self) -> RValue:
        """Read the version numbers at the start of the stream, and then the object that follows them."""
        format_version = self._read_integer()
        self._read_integer()  # The version of R that wrote the file.
        self._read_integer()  # The oldest version of R that can read the file.
        if format_version == 3:
            self._advance(self._read_integer())  # The name of the text encoding in which R wrote the file.
        return self._read_item()

    def fail(self, problem: str) -> NoReturn:
        """Raise an `InputError` that names the file."""
        raise InputError(f"{self.name} cannot be read as R data: {problem}") from None

    def _advance(self, count: int) -> int:
        """Move past `count` bytes, and return the position at which they start."""
        if not 0 <= count <= len(self.content) - self.position:
            self.fail("it is cut short or damaged")
        self.position += count
        return self.position - count

    def _read_integer(self) -> int:
        number: int = struct.unpack_from(f"{self.byte_order}i", self.content, self._advance(4))[0]
        return number

    def _read_length(self) -> int:
        """Read the length of a vector. A stored -1 means that a 64-bit length follows, in two halves."""
        length = self._read_integer()
        if length == -1:
            upper_half = self._read_integer()
            lower_half = self._read_integer() & 0xFFFFFFFF
            length = (upper_half << 32) + lower_half
        if not 0 <= length <= len(self.content) - self.position:
            self.fail("it is cut short or damaged")
        return length

    def _read_item(self, flags: int | None = None) -> RValue:
        """Read one object of any type, with its attributes. Pass its `flags` if they are already read."""
        if flags is None:
            flags = self._read_integer()
        self._object_count += 1
        if self._object_count > MAX_OBJECTS:
            self.fail(f"it has more than {MAX_OBJECTS:,} objects; save the assessment by itself")
        type_code = flags & 0xFF
        match type_code:
            case _ if type_code in _EMPTY_TYPES:
                return RValue()
            case _ if type_code in _PAIRLIST_TYPES:
                return self._read_pairlist(flags)
            case RType.REFERENCE:
                # The number counts from 1. It follows the flags if it is too large to fit in them.
                number = flags >> 8 or self._read_integer()
                if not 0 < number <= len(self._references):
                    self.fail("it is damaged")
                return self._references[number - 1]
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
        """Read what lies between an object's flags and its attributes.

        Logical and integer vectors become floats, with NaN for NA. The types that no assessment needs are
        read through and come back empty. An S4 object has no content, because its slots are attributes.
        """
        type_code = flags & 0xFF
        match type_code:
            case RType.LOGICALS | RType.INTEGERS:
                numbers = self._read_numbers("i4")
                return RValue(np.where(numbers == _INTEGER_NA, np.nan, numbers))
            case RType.DOUBLES:
                return RValue(self._read_numbers("f8"))
            case RType.CHARACTERS | RType.SPECIAL | RType.BUILTIN:
                if (length := self._read_integer()) == -1:  # The string is NA.
                    return RValue(list[str | None]([None]))
                start = self._advance(length)
                encoding = "latin-1" if flags & _IS_LATIN_1 else "utf-8"
                text = self.content[start : self.position].decode(encoding, "replace")
                return RValue(list[str | None]([text]))
            case RType.STRINGS:
                return RValue(list[str | None]("".join(item.strings()[:1]) for item in self._read_items()))
            case RType.LIST | RType.EXPRESSIONS:
                return RValue(self._read_items())
            case RType.COMPLEXES | RType.BYTES:
                bytes_per_element = 16 if type_code == RType.COMPLEXES else 1
                self._advance(self._read_length() * bytes_per_element)
            case RType.BYTE_CODE:
                self._read_integer()  # The number of shared expressions.
                self._skip_byte_code()
            case RType.POINTER:
                self._add_reference(RValue())
                self._read_item()  # The object that the pointer protects.
                self._read_item()  # The pointer's tag.
            case RType.WEAK_REFERENCE:
                self._add_reference(RValue())
            case _ if type_code != RType.S4:
                self.fail("it is damaged")
        return RValue()

    def _read_numbers(self, numpy_type: str) -> np.ndarray[tuple[int], np.dtype[np.float64]]:
        """Read a length, and then that many numbers of a NumPy type such as "i4" or "f8"."""
        count = self._read_length()
        dtype = np.dtype(self.byte_order + numpy_type)
        start = self._advance(count * dtype.itemsize)
        return np.frombuffer(self.content, dtype, count=count, offset=start)

    def _read_items(self) -> list[RValue]:
        """Read a length, and then that many objects."""
        return [self._read_item() for _ in range(self._read_length())]

    def _add_reference(self, value: RValue) -> RValue:
        """Remember an object that the file may refer to again, and return the object."""
        self._references.append(value)
        return value

    def _read_pairlist(self, flags: int) -> RValue:
        """Read one of R's linked lists as a named list.

        Functions and calls are stored as linked lists too. They are not data, so they come back empty.
        """
        is_data = flags & 0xFF == RType.PAIRS
        items = []
        names: list[str | None] = []
        while flags & 0xFF in _PAIRLIST_TYPES:
            if flags & _HAS_ATTRIBUTES:
                self._read_item()
            names.append("".join(self._read_item().strings()[:1]) if flags & _HAS_TAG else None)
            items.append(self._read_item())
            flags = self._read_integer()
        self._read_item(flags)  # The end of the list, which is usually NULL.
        return RValue(items, {"names": RValue(names)}) if is_data else RValue()

    def _read_environment(self) -> RValue:
        """Read an environment as a named list of its variables."""
        self._read_integer()  # Whether the environment is locked.
        # The environment is remembered before it is filled, because its variables may refer to it.
        environment = self._add_reference(RValue())
        _parent, frame, hash_table, _attributes = (self._read_item() for _ in range(4))
        pairlists = [frame, *(bucket for _, bucket in hash_table.members())]
        contents = named_list({name: item for pairlist in pairlists for name, item in pairlist.members()})
        environment.data = contents.data
        environment.attributes = contents.attributes
        return environment

    def _read_altrep(self) -> RValue:
        """Read a vector that is stored in an alternative representation (ALTREP), and expand it.

        The known forms are a compact sequence, numbers that stand for their text, and a wrapper around an
        ordinary vector. Any other form comes back with its attributes but no data.
        """
        class_info, state, attributes = (self._read_item() for _ in range(3))
        _, class_symbol = next(class_info.members(), ("", class_info))
        form = "".join(class_symbol.strings()[:1])
        _, inner_vector = next(state.members(), ("", RValue()))
        value = RValue()
        if form.startswith("compact_") and isinstance(state.data, np.ndarray) and len(state.data) == 3:
            count, first, step = state.data
            self._total_sequence_length += count
            if count >= 0 and self._total_sequence_length <= MAX_TOTAL_SEQUENCE_LENGTH:
                value = RValue(first + step * np.arange(int(count)))
        elif form == "deferred_string":
            value = RValue(list[str | None](inner_vector.strings()))
        elif form.startswith("wrap_"):
            value = RValue(inner_vector.data)
        value.attributes = dict(attributes.members())
        return value

    def _skip_byte_code(self) -> None:
        """Move past compiled code: its instructions, and then its constants, each after its type code."""
        self._read_item()
        for _ in range(self._read_length()):
            if (type_code := self._read_integer()) == RType.BYTE_CODE:
                self._skip_byte_code()
            else:
                self._skip_code(type_code)

    def _skip_code(self, type_code: int) -> None:
        """Move past one constant of byte code, which is an R expression or else an ordinary object.

        An expression is a linked list. Where a part of it occurs twice, the repeat is only a number.
        """
        while type_code in _CODE_TYPES:
            if type_code == RType.SHARED_CODE_AGAIN:
                self._read_integer()
                return
            if type_code == RType.SHARED_CODE:
                self._read_integer()  # The number that its repeats will give.
                type_code = self._read_integer()
            if type_code in _CODE_TYPES_WITH_ATTRIBUTES:
                self._read_item()
            self._read_item()  # The element's tag.
            self._skip_code(self._read_integer())  # The element itself.
            type_code = self._read_integer()  # The type of the rest of the list.
        self._read_item()
