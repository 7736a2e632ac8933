"""From a file's bytes to its text: compression and character encodings."""

import bz2
import codecs
import gzip
import lzma
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pyarrow as pa

from workbench.data.memory import require_memory
from workbench.errors import InputError

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd", b"PK\x03\x04": "zip"}
_COMPRESSIONS |= {b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)}
# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
_CHUNK = 1 << 24
_COPIES = 4  # a file is held as bytes, as text, as cells and as columns


def compression(path: Path) -> str | None:
    """gzip, bzip2, xz, zstd or zip, by the file's first bytes."""
    with path.open("rb") as file:
        start = file.read(8)
    return next((name for magic, name in _COMPRESSIONS.items() if start.startswith(magic)), None)


def open_unpacked(path: Path) -> Any:
    kind = compression(path)
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            members = [
                name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store", name)
            ]
            if len(members) != 1:
                raise InputError(f"{path.name} holds {len(members)} files. Unpack it, and name one of them.")
            return archive.open(members[0])
    if kind == "zstd":
        return pa.input_stream(str(path), compression="zstd")
    openers: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open, None: open}
    return openers[kind](path, "rb")


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """The file's content, unpacked: all of it, or the first `limit` bytes."""
    remedy = "Take a part of it, or fit it from disk with blb."
    try:
        with open_unpacked(path) as file:
            if limit is not None:
                return file.read(limit)
            require_memory(_COPIES * path.stat().st_size, f"Reading {path.name}", remedy)
            chunks: list[bytes] = []
            while chunk := file.read(_CHUNK):
                require_memory(_COPIES * _CHUNK * len(chunks), f"Unpacking {path.name}", remedy)
                chunks.append(chunk)
            return b"".join(chunks)
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def decode(content: bytes, name: str, encoding: str | None = None, whole: bool = True) -> tuple[str, str]:
    """The text and its encoding. Unless the content is `whole`, it may end within a character."""
    chosen = encoding or _declared(content)
    try:
        "".encode(chosen or "utf-8")  # refuses codecs such as base64, which are not for text
        decoder = codecs.getincrementaldecoder(chosen or "utf-8")()
        return decoder.decode(content, whole).removeprefix("\ufeff"), chosen or "utf-8"
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
    guess = None if chosen else _code_page(content)
    if guess is None:
        raise InputError(
            f"Line {line} of {name} is not {chosen or 'UTF-8'} text. "
            "Retype that line, or name the file's encoding, as in encoding='cp1252'."
        )
    text, _ = decode(content, name, guess, whole)
    sample = "".join(re.findall(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text.split("\n", line)[line - 1])[:1])
    warnings.warn(
        f"{name} is not UTF-8, so it was read as {guess}. If {sample!r} looks wrong, give encoding=.",
        stacklevel=2,
    )
    return text, guess


def _declared(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero that pads each digit and delimiter.
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if max(even, odd) > len(content[:400]) / 4 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(content: bytes) -> str | None:
    """The likeliest Windows code page, or None if the file is UTF-8 with a damaged part."""
    words: dict[bytes, None] = {}
    for line in content.splitlines():
        if not line.isascii() and len(words) < 2000:
            words |= {word: None for word in re.split(rb'[,;\t"]', line) if not word.isascii()}
    if 3 * sum("\ufffd" not in word.decode(errors="replace") for word in words) > len(words):
        return None
    sample = b" ".join(words)
    # In Western languages accents stand among plain letters; other scripts have long runs of high bytes.
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample * (1 + 200 // len(sample)), cp_isolation=_CODE_PAGES).best()
    return None if best is None else best.encoding
