"""Read R's serialisation format (R Internals, section 1.8), which `saveRDS` and `save` write.

Only vectors and lists are kept. A workspace may also hold fits, compiled functions and environments. The
format gives no lengths for those, so they must be parsed to be skipped. Nothing in them is run.
"""

import codecs
import math
import re
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)

# Each object begins with an integer of flags, whose lowest byte is its type.
_TYPE_BITS = 0xFF
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_IS_LATIN1 = 1 << 14

# The types.
_SYMBOL = 1
_ENVIRONMENT = 4
_STRING = 9
_CHARACTER_VECTOR = 16
_BYTECODE = 21
_EXTERNAL_POINTER = 22
_WEAK_REFERENCE = 23
_S4_OBJECT = 25
_ALTREP = 238  # a vector in a compact form
_REFERENCE = 255  # to an earlier object
_PAIRLISTS = (2, 3, 5, 6, 17)  # pairlists, closures, promises, calls and dots
_PRIMITIVE_FUNCTIONS = (7, 8)
_LISTS = (19, 20)  # lists and expressions
_NO_CONTENT = (241, 242, 250, 251, 252, 253, 254)  # NULL, and R's fixed environments and markers
_NAMED_ENVIRONMENTS = (247, 248, 249)  # packages and namespaces
_REFERABLE = (_SYMBOL, _ENVIRONMENT, _EXTERNAL_POINTER, _WEAK_REFERENCE, *_NAMED_ENVIRONMENTS)
_ATOMIC_VECTORS = {  # R's name for the type, and NumPy's
    10: ("logical", "i4"),
    13: ("integer", "i4"),
    14: ("double", "f8"),
    15: ("complex", "c16"),
    24: ("raw", "u1"),
}

# The types of the constants within bytecode.
_CODE_WITH_ATTRIBUTES = (239, 240)
_CODE_REFERENCE = 243
_CODE_DEFINITION = 244  # of code that is referred to later
_CODE_PAIRLISTS = (2, 6, *_CODE_WITH_ATTRIBUTES, _CODE_DEFINITION)

# The letter in a file's header that says how numbers are written. The third is B, for little-endian.
_AS_TEXT = b"A"
_BIG_ENDIAN = b"X"


@dataclass
class RObject:
    type: str  # R's name for it, such as double or list
    values: Any = None
    attributes: dict[str, Any] = field(default_factory=dict)
    tags: list[Any] = field(default_factory=list)  # the names in a pairlist

    def attribute(self, name: str) -> list[Any]:
        """The values of an attribute; empty if the object does not have it."""
        attribute = self.attributes.get(name)
        return [] if attribute is None or attribute.values is None else list(attribute.values)


def unserialise(content: bytes) -> tuple[RObject, bool]:
    """The object in an unpacked file, and whether that is a workspace: a pairlist of named objects."""
    header = re.match(rb"(?P<workspace>RD[XAB][23]\r?\n)?(?P<form>[XAB])\r?\n", content)
    if header is None:
        raise ValueError("it was not written by saveRDS or save")
    reader = _RStreamReader(content, header.end(), header["form"])
    return reader.read_object(), bool(header["workspace"])


class _RStreamReader:
    """Reads one value after another. Every call moves the position forward."""

    def __init__(self, content: bytes, start: int, form: bytes) -> None:
        self._content = content
        self._position = start
        self._references: list[RObject] = []
        self._lines = iter(content[start:].splitlines()) if form == _AS_TEXT else None
        self._byte_order = ">" if form == _BIG_ENDIAN else "<"
        self._unpack_integer = struct.Struct(f"{self._byte_order}i").unpack_from
        format_version = self._integer()
        self._integer()  # the version of R that wrote the file
        self._integer()  # the oldest version that can read it
        self._native_encoding = self._bytes(self._integer()).decode() if format_version > 2 else "cp1252"

    def read_object(self, flags: int | None = None) -> RObject:
        """The next object. Give its `flags` if they have already been read."""
        if flags is None:
            flags = self._integer()
        kind = flags & _TYPE_BITS
        if kind in _NO_CONTENT:
            return RObject("NULL")
        if kind == _REFERENCE:
            number = flags >> 8 or self._integer()  # a small number is packed into the flags
            return self._references[number - 1]
        if kind in _PAIRLISTS:
            return self._pairlist(flags)
        if kind == _ALTREP:
            description = self.read_object()
            state = self.read_object()
            attributes = _as_dict(self.read_object())
            return _expand_compact_vector(description, state, attributes)
        item = self._referable_object(kind) if kind in _REFERABLE else self._plain_object(kind, flags)
        if flags & _HAS_ATTRIBUTES:
            item.attributes = _as_dict(self.read_object())
        return item

    def _referable_object(self, kind: int) -> RObject:
        """An object that later ones may refer to by its number. Only a symbol's content is kept."""
        item = RObject("environment")
        self._references.append(item)
        if kind == _SYMBOL:
            item.type = "symbol"
            item.values = self.read_object().values
        elif kind in _NAMED_ENVIRONMENTS:
            self._integer()  # always zero
            self._skip_objects(self._integer())
        elif kind == _ENVIRONMENT:
            self._integer()  # whether it is locked
            self._skip_objects(4)  # its enclosure, frame, hash table and attributes
        elif kind == _EXTERNAL_POINTER:
            self._skip_objects(2)  # its protected value and its tag
        return item

    def _plain_object(self, kind: int, flags: int) -> RObject:
        if kind in _ATOMIC_VECTORS:
            r_type, dtype = _ATOMIC_VECTORS[kind]
            return RObject(r_type, self._array(dtype, self._length()))
        if kind == _STRING:
            return RObject("string", self._string(flags))
        if kind == _CHARACTER_VECTOR:
            return RObject("character", [self._string(flags=self._integer()) for _ in range(self._length())])
        if kind in _LISTS:
            return RObject("list", [self.read_object() for _ in range(self._length())])
        if kind in _PRIMITIVE_FUNCTIONS:
            self._bytes(self._integer())  # its name
        elif kind == _BYTECODE:
            self._integer()  # how many parts occur more than once
            self._skip_bytecode()
        elif kind != _S4_OBJECT:  # which has attributes alone
            raise ValueError(f"it is damaged, or holds an object of the unknown type {kind}")
        return RObject("object")

    def _pairlist(self, flags: int) -> RObject:
        pairlist = RObject("pairlist", [])
        while flags & _TYPE_BITS in _PAIRLISTS:
            if flags & _HAS_ATTRIBUTES:
                self._skip_objects(1)
            pairlist.tags.append(self.read_object().values if flags & _HAS_TAG else None)
            pairlist.values.append(self.read_object())
            flags = self._integer()
        self.read_object(flags)  # the end of the list, which is usually NULL
        return pairlist

    def _skip_objects(self, count: int) -> None:
        for _ in range(count):
            self.read_object()

    def _skip_bytecode(self) -> None:
        self._skip_objects(1)  # the instructions
        n_constants = self._integer()
        for _ in range(n_constants):
            kind = self._integer()
            if kind == _BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_bytecode_constant(kind)

    def _skip_bytecode_constant(self, kind: int) -> None:
        while kind in _CODE_PAIRLISTS:
            if kind == _CODE_DEFINITION:
                self._integer()  # the number by which it is referred to
                kind = self._integer()
            if kind in _CODE_WITH_ATTRIBUTES:
                self._skip_objects(1)
            self._skip_objects(1)  # the tag
            self._skip_bytecode_constant(self._integer())  # the first element
            kind = self._integer()  # of the rest
        if kind == _CODE_REFERENCE:
            self._integer()
        else:
            self._skip_objects(1)

    def _string(self, flags: int) -> str | None:
        length = self._integer()
        if length < 0:  # NA
            return None
        content = self._bytes(length)
        encodings = ("cp1252",) if flags & _IS_LATIN1 else ("utf-8", self._native_encoding, "cp1252")
        for encoding in encodings:
            try:
                return content.decode(encoding)
            except (UnicodeError, LookupError):
                continue
        return content.decode("latin-1")

    def _length(self) -> int:
        length = self._integer()
        if length >= 0:
            return length
        high = self._integer()  # the length of a long vector follows in two halves
        low = self._integer() & 0xFFFFFFFF
        return high << 32 | low

    def _integer(self) -> int:
        if self._lines:
            line = next(self._lines)
            return NA_INTEGER if line == b"NA" else int(line)
        (value,) = self._unpack_integer(self._content, self._position)
        self._position += 4
        return value

    def _bytes(self, length: int) -> bytes:
        if self._lines:
            escaped = next(self._lines).replace(b"\\?", b"?")
            return codecs.escape_decode(escaped)[0]
        start = self._position
        self._position += length
        return self._content[start : self._position]

    def _array(self, dtype: str, length: int) -> Any:
        if not self._lines:
            array = np.frombuffer(self._content, self._byte_order + dtype, length, self._position)
            self._position += array.nbytes
            return array.astype(dtype)
        if dtype == "i4":
            return np.array([self._integer() for _ in range(length)], dtype)
        n_words = 2 * length if dtype == "c16" else length
        words = [next(self._lines).decode() for _ in range(n_words)]
        if dtype == "u1":
            return np.array([int(word, 16) for word in words], dtype)
        return np.array([_parse_double(word) for word in words]).view(dtype)


def _parse_double(word: str) -> float:
    if word == "NA":
        return np.nan
    return float.fromhex(word) if "x" in word else float(word)


def _as_dict(pairlist: RObject) -> dict[str, Any]:
    return dict(zip(pairlist.tags, pairlist.values or (), strict=True))


def _expand_compact_vector(description: RObject, state: RObject, attributes: dict[str, Any]) -> RObject:
    """The full vector for one of R's compact (ALTREP) forms, such as 1:n."""
    form = description.values[0].values
    if form in ("compact_intseq", "compact_realseq"):
        count, start, step = state.values
        values = start + step * np.arange(int(count))
        if form == "compact_intseq":
            return RObject("integer", values.astype("i4"), attributes)
        return RObject("double", values, attributes)
    if form.startswith("wrap_"):
        wrapped = state.values[0]
        return RObject(wrapped.type, wrapped.values, attributes)
    if form == "deferred_string":  # as.character() of numbers, not yet carried out
        numbers = state.values[0].values.tolist()
        text = [
            None if number == NA_INTEGER or math.isnan(number) else f"{number:.15g}" for number in numbers
        ]
        return RObject("character", text, attributes)
    if form.startswith("arrow::") and state.values is not None:  # its state is the plain vector
        return RObject(state.type, state.values, state.attributes | attributes)
    return RObject(form, None, attributes)
