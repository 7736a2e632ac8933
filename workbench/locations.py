"""Where the project's own files are, and how to write a file so that no failure leaves half of it.

The content goes first into a hidden "partial" file, which then takes the place of the old one in one step.
"""

import errno
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from workbench.errors import InputError

PACKAGE = Path(__file__).parent
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_RETRY_PAUSES = (0.05, 0.2, 0.5)  # seconds; on Windows, a virus scanner holds a new file for a moment


class WriteError(InputError, OSError):
    """A file could not be written. The old one, if there was one, is as it was."""

    def __init__(self, path: Path, cause: OSError) -> None:
        if cause.errno in _NO_SPACE:
            remedy = "Free some space on the disk"
        elif isinstance(cause, PermissionError) and path.exists():
            remedy = "If it is open in another program, such as Excel, close it"
        else:
            remedy = "Check that its folder can be written to"
        reason = cause.strerror or str(cause)
        super().__init__(f"Cannot write {path}: {reason}. {remedy}, and run the same command again.")
        self.errno = cause.errno
        self.strerror = reason

    def __str__(self) -> str:
        return str(self.args[0])  # OSError would show its number, and not our message


def bundled(name: str) -> Path:
    """The folder `conf` or `experiments`: inside an installed wheel, or beside the package in a checkout."""
    installed = PACKAGE / "_bundled" / name
    return installed if installed.is_dir() else PACKAGE.parent / name


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that a reader, or a kill, finds either the old one or all of the new one."""
    with _staged(path, content) as partial:
        _replace(partial, path)


def write_together(contents: Mapping[Path, str]) -> None:
    """Write files that describe each other: if one cannot be written, all stay as they were."""
    old = {path: _read_if_present(path) for path in contents}
    changed = [path for path, text in contents.items() if text.encode() != old[path]]
    with ExitStack() as staging, ExitStack() as undo:
        partials = {path: staging.enter_context(_staged(path, contents[path])) for path in changed}
        for path, partial in partials.items():
            _replace(partial, path)
            undo.callback(_restore, path, old[path])
        undo.pop_all()  # all were written, so none is restored


def remove_partials(folder: Path) -> None:
    """Clear away the unfinished files of a process that was killed while it wrote to `folder`."""
    any_uuid = "[0-9a-f]" * 32
    for partial in folder.glob(f".{any_uuid}.partial"):
        with suppress(OSError):
            partial.unlink()


@contextmanager
def _staged(path: Path, content: str | bytes) -> Iterator[Path]:
    """A hidden file beside `path` that holds all of `content`. It does not outlast the block."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise WriteError(path, error) from None
        yield partial
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(partial: Path, path: Path) -> None:
    """Put the partial file in the place of `path`, trying again after each pause."""
    for pause in _RETRY_PAUSES:
        with suppress(OSError):
            return os.replace(partial, path)
        time.sleep(pause)
    try:
        return os.replace(partial, path)
    except OSError as error:
        raise WriteError(path, error) from None


def _read_if_present(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise WriteError(path, error) from None


def _restore(path: Path, content: bytes | None) -> None:
    """Put a file back as it was. A `content` of None means that there was none."""
    with suppress(OSError):
        if content is None:
            path.unlink()
        else:
            write_atomically(path, content)
