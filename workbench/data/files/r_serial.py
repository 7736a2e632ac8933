"""Read R's serialisation format (R Internals, section 1.8), keeping vectors and passing over all else.

A workspace may hold fits, compiled functions and environments beside its table. Nothing in them is run.
"""

import codecs
import re
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)
_SYMBOL, _ENVIRONMENT, _STRING, _STRINGS, _BYTECODE, _POINTER, _WEAK, _ALTREP, _REFERENCE = (
    1,
    4,
    9,
    16,
    21,
    22,
    23,
    238,
    255,
)
_PAIRS = (2, 3, 5, 6, 17)  # lists, closures, promises, calls and dots
_EMPTY = (241, 242, 250, 251, 252, 253, 254)  # NULL, and R's fixed environments and markers
_NAMED_PLACES = (247, 248, 249)  # packages and namespaces
_VECTORS = {
    10: ("logical", "i4"),
    13: ("integer", "i4"),
    14: ("double", "f8"),
    15: ("complex", "c16"),
    24: ("raw", "u1"),
}
_CODE_PAIRS, _WITH_ATTRIBUTES, _REPEAT, _FIRST_OF_REPEATS = (2, 6, 239, 240, 244), (239, 240), 243, 244


@dataclass
class RObject:
    type: str
    values: Any = None
    attributes: dict[str, Any] = field(default_factory=dict)
    tags: list[Any] = field(default_factory=list)  # of a pairlist

    def attribute(self, name: str) -> list[Any]:
        found = self.attributes.get(name)
        return [] if found is None or found.values is None else list(found.values)


def unserialise(content: bytes) -> tuple[RObject, bool]:
    """The object in an unpacked file, and whether that is a workspace: a pairlist of named objects."""
    header = re.match(rb"(RD[XAB][23]\r?\n)?([XAB])\r?\n", content)
    if header is None:
        raise ValueError("it was not written by saveRDS or save")
    return _Reader(content, header.end(), header[2]).item(), bool(header[1])


class _Reader:
    def __init__(self, content: bytes, start: int, form: bytes) -> None:
        self._content, self._position, self._references = content, start, list[RObject]()
        self._lines = iter(content[start:].splitlines()) if form == b"A" else None
        self._order = ">" if form == b"X" else "<"
        self._unpack = struct.Struct(f"{self._order}i").unpack_from
        version, _, _ = self._integer(), self._integer(), self._integer()
        self._native = self._bytes(self._integer()).decode() if version > 2 else "cp1252"

    def item(self, flags: int | None = None) -> RObject:
        flags = self._integer() if flags is None else flags
        kind = flags & 255
        if kind in _EMPTY:
            return RObject("NULL")
        if kind == _REFERENCE:
            return self._references[(flags >> 8 or self._integer()) - 1]
        if kind in _PAIRS:
            return self._pairs(flags)
        if kind == _ALTREP:
            return _expanded(self.item(), self.item(), _named(self.item()))
        if kind in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK, *_NAMED_PLACES):
            found = self._remembered(kind)
        else:
            found = self._plain(kind, flags)
        if flags & 512:
            found.attributes = _named(self.item())
        return found

    def _remembered(self, kind: int) -> RObject:
        """An object that later ones may refer to by its number."""
        self._references.append(found := RObject("environment"))
        if kind == _SYMBOL:
            found.type, found.values = "symbol", self.item().values
        elif kind in _NAMED_PLACES:
            self._integer()
            self._skip(self._integer())
        elif kind == _ENVIRONMENT:
            self._integer()
            self._skip(4)
        elif kind == _POINTER:
            self._skip(2)
        return found

    def _plain(self, kind: int, flags: int) -> RObject:
        if kind in _VECTORS:
            return RObject(_VECTORS[kind][0], self._array(_VECTORS[kind][1], self._length()))
        if kind == _STRING:
            return RObject("string", self._string(flags))
        if kind == _STRINGS:
            return RObject("character", [self._string(self._integer()) for _ in range(self._length())])
        if kind in (19, 20):  # lists and expressions
            return RObject("list", [self.item() for _ in range(self._length())])
        if kind in (7, 8):  # R's own functions, by name
            self._bytes(self._integer())
        elif kind == _BYTECODE:
            self._integer()
            self._skip_bytecode()
        elif kind != 25:  # an S4 object has attributes alone
            raise ValueError(f"it is damaged, or holds an object of the unknown type {kind}")
        return RObject("object")

    def _pairs(self, flags: int) -> RObject:
        found = RObject("pairlist", [])
        while flags & 255 in _PAIRS:
            self._skip(bool(flags & 512))
            found.tags.append(self.item().values if flags & 1024 else None)
            found.values.append(self.item())
            flags = self._integer()
        self.item(flags)
        return found

    def _skip(self, count: int) -> None:
        for _ in range(count):
            self.item()

    def _skip_bytecode(self) -> None:
        self.item()
        for _ in range(self._integer()):
            self._skip_bytecode() if (kind := self._integer()) == _BYTECODE else self._skip_code(kind)

    def _skip_code(self, kind: int) -> None:
        while kind in _CODE_PAIRS:
            if kind == _FIRST_OF_REPEATS:
                _, kind = self._integer(), self._integer()
            self._skip(1 + (kind in _WITH_ATTRIBUTES))
            self._skip_code(self._integer())
            kind = self._integer()
        self._integer() if kind == _REPEAT else self.item()

    def _string(self, flags: int) -> str | None:
        if (length := self._integer()) < 0:
            return None
        content = self._bytes(length)
        for encoding in ("cp1252",) if flags >> 12 & 4 else ("utf-8", self._native, "cp1252"):
            try:
                return content.decode(encoding)
            except (UnicodeError, LookupError):
                continue
        return content.decode("latin-1")

    def _length(self) -> int:
        length = self._integer()
        return length if length >= 0 else self._integer() << 32 | self._integer() & 0xFFFFFFFF

    def _integer(self) -> int:
        if self._lines:
            return NA_INTEGER if (line := next(self._lines)) == b"NA" else int(line)
        self._position += 4
        return self._unpack(self._content, self._position - 4)[0]

    def _bytes(self, length: int) -> bytes:
        if self._lines:
            return codecs.escape_decode(next(self._lines).replace(b"\\?", b"?"))[0]
        self._position += length
        return self._content[self._position - length : self._position]

    def _array(self, dtype: str, length: int) -> Any:
        if not self._lines:
            found = np.frombuffer(self._content, self._order + dtype, length, self._position)
            self._position += found.nbytes
            return found.astype(dtype)
        if dtype == "i4":
            return np.array([self._integer() for _ in range(length)], dtype)
        words = [next(self._lines).decode() for _ in range(length * (1 + (dtype == "c16")))]
        if dtype == "u1":
            return np.array([int(word, 16) for word in words], dtype)
        numbers = [
            np.nan if word == "NA" else float.fromhex(word) if "x" in word else float(word) for word in words
        ]
        return np.array(numbers).view(dtype)


def _named(pairs: RObject) -> dict[str, Any]:
    return dict(zip(pairs.tags, pairs.values or (), strict=True))


def _expanded(about: RObject, state: RObject, attributes: dict[str, Any]) -> RObject:
    """A vector that R keeps in a compact form."""
    form = about.values[0].values
    if form in ("compact_intseq", "compact_realseq"):
        count, start, step = state.values
        values = start + step * np.arange(int(count))
        return (
            RObject("integer", values.astype("i4"), attributes)
            if "int" in form
            else RObject("double", values, attributes)
        )
    if form.startswith("wrap_"):
        return RObject(state.values[0].type, state.values[0].values, attributes)
    if form == "deferred_string":
        numbers = state.values[0].values.tolist()
        text = [None if each == NA_INTEGER or each != each else f"{each:.15g}" for each in numbers]
        return RObject("character", text, attributes)
    return RObject(form, None, attributes)
