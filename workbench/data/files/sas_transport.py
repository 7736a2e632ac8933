"""Take one data set out of a SAS transport file, which may hold several (SAS technical paper TS-140).

The file is made of 80-byte records: three for the library, and then each data set under a header of its own.
pyreadstat would read the later data sets as rows of the first.
"""

import mmap
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from workbench.data.files.stored import choose_table

_RECORD = 80
_MEMBER_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMBER |MEMBV8 ) HEADER RECORD!{7}")
_NAME_START = 2 * _RECORD + 8  # from the start of that header
_NAME_WIDTHS = {b"MEMBER ": 8, b"MEMBV8 ": 32}


@contextmanager
def one_data_set(path: Path, sheet: str | None) -> Iterator[Path]:
    """A transport file with only the data set called `sheet`, or the only one that there is."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        members = _members(content)
        names = [name for name, _ in members]
        starts = [start for _, start in members]
        if not members:  # the library will say what is wrong
            yield path
            return
        # SAS does not tell upper case from lower in a name.
        spelled = next((name for name in names if name.upper() == str(sheet).upper()), sheet)
        chosen = names.index(choose_table(names, names, sheet and spelled, path))
        if len(members) == 1:
            yield path
            return
        end = [*starts, len(content)][chosen + 1]
        with tempfile.TemporaryDirectory() as folder:
            extract = Path(folder, path.name)
            extract.write_bytes(content[: starts[0]] + content[starts[chosen] : end])
            yield extract


def _members(content: mmap.mmap) -> list[tuple[str, int]]:
    """The name of each data set, and where its header begins."""
    members = []
    for header in _MEMBER_HEADER.finditer(content):
        if header.start() % _RECORD == 0:
            first = header.start() + _NAME_START
            name = content[first : first + _NAME_WIDTHS[header[1]]]
            members.append((name.decode("latin-1").strip(" \0"), header.start()))
    return members
