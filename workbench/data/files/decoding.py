"""From a file's bytes to its text: unpack it if it is compressed, and find its character encoding."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pyarrow as pa

from workbench.data.size_limits import require_memory
from workbench.errors import InputError, warn_caller

TOO_LARGE_REMEDY = "Take a part of it, or fit it from disk with blb."

_COMPRESSION_BY_START = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\x03\x04": "zip",
    **{b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)},
}
_ENCODING_BY_BYTE_ORDER_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose little-endian mark is the start of this one
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
_CHUNK_BYTES = 1 << 24
_COPIES = 4  # a file is held as bytes, as text, as cells and as columns
_MAX_SAMPLED_WORDS = 2000


def _compression(path: Path) -> str | None:
    """gzip, bzip2, xz, zstd or zip, by the file's first bytes."""
    with path.open("rb") as file:
        start = file.read(8)
    return next((name for magic, name in _COMPRESSION_BY_START.items() if start.startswith(magic)), None)


def open_unpacked(path: Path) -> Any:
    """A binary file object that reads the content, whether or not the file is compressed."""
    compression = _compression(path)
    if compression == "zip":
        return _open_only_member(path)
    if compression == "zstd":
        return pa.input_stream(str(path), compression="zstd")
    openers: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open, None: open}
    return openers[compression](path, "rb")


def _open_only_member(path: Path) -> Any:
    """The one file in a zip archive. Folders and the files that macOS adds do not count."""
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store", name)]
        if len(members) != 1:
            raise InputError(f"{path.name} holds {len(members)} files. Unpack it, and name one of them.")
        return archive.open(members[0])


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """The file's content, unpacked: all of it, or the first `limit` bytes."""
    try:
        with open_unpacked(path) as file:
            if limit is not None:
                return file.read(limit)
            require_memory(_COPIES * path.stat().st_size, f"Reading {path.name}", TOO_LARGE_REMEDY)
            chunks: list[bytes] = []
            while chunk := file.read(_CHUNK_BYTES):
                # The unpacked size is not known in advance.
                unpacked = _CHUNK_BYTES * len(chunks)
                require_memory(_COPIES * unpacked, f"Unpacking {path.name}", TOO_LARGE_REMEDY)
                chunks.append(chunk)
            return b"".join(chunks)
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def decode(content: bytes, name: str, encoding: str | None = None, whole: bool = True) -> tuple[str, str]:
    """The text and its encoding. Unless the content is `whole`, it may end within a character."""
    known = encoding or _evident_encoding(content)
    tried = known or "utf-8"
    try:
        "".encode(tried)  # refuses codecs such as base64, which are not for text
        decoder = codecs.getincrementaldecoder(tried)()
        return decoder.decode(content, whole).removeprefix("\ufeff"), tried
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        bad_line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1

    guess = None if known else _guess_code_page(content)
    if guess is None:
        raise InputError(
            f"Line {bad_line} of {name} is not {known or 'UTF-8'} text. "
            "Retype that line, or name the file's encoding, as in encoding='cp1252'."
        )
    text, _ = decode(content, name, guess, whole)
    line = text.split("\n", bad_line)[bad_line - 1]
    non_ascii_word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", line)
    sample = non_ascii_word[0] if non_ascii_word else ""
    warn_caller(f"{name} is not UTF-8, so it was read as {guess}. If {sample!r} looks wrong, give encoding=.")
    return text, guess


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that the first bytes show, if they show one."""
    for mark, encoding in _ENCODING_BY_BYTE_ORDER_MARK.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte that pads each digit and delimiter.
    start = content[:400]
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    if more > len(start) / 4 and fewer < more / 8:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None


def _guess_code_page(content: bytes) -> str | None:
    """The likeliest Windows code page, or None if the file is UTF-8 with a damaged part."""
    words: dict[bytes, None] = {}  # the distinct cells that are not ASCII, in order
    for line in content.splitlines():
        if not line.isascii() and len(words) < _MAX_SAMPLED_WORDS:
            words |= {word: None for word in re.split(rb'[,;\t"]', line) if not word.isascii()}
    n_valid_utf8 = sum("\ufffd" not in word.decode(errors="replace") for word in words)
    if 3 * n_valid_utf8 > len(words):
        return None

    sample = b" ".join(words)
    # In Western languages accents stand among plain letters. Other scripts have long runs of high bytes,
    # or bytes that cp1252 does not use.
    if not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    repeats = 1 + 200 // len(sample)  # the library judges a short text badly
    best = from_bytes(sample * repeats, cp_isolation=_CODE_PAGES).best()
    return None if best is None else best.encoding
