"""The lock that lets one process at a time rewrite a result folder, and that does not outlast a kill."""

import errno
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from workbench.console import say
from workbench.errors import InputError

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_BEAT_SECONDS = 2.0
_SILENCE_SECONDS = 30.0  # after which the holder of a marker counts as dead


class FolderBusy(Exception):
    """Another process holds the lock."""


@contextmanager
def locked(folder: Path, wait: bool = True) -> Iterator[None]:
    """Hold a folder's lock. If another process has it, wait, or else raise FolderBusy."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / ".lock"
        lock = FileLock(path) if _has_flock(path) else _MarkerLock(folder / ".running")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            if not wait:
                raise FolderBusy from None
            say(f"Another run is writing to {folder}. Waiting for it.")
            lock.acquire()
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with out=."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _has_flock(path: Path) -> bool:
    """Whether the system can lock this file, and so free it after a kill. Some cluster disks cannot."""
    if sys.platform == "win32":
        return True
    import fcntl

    with path.open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_FLOCK
    return True


class _MarkerLock:
    """A file that exists while the lock is held, and that its holder keeps writing to.

    The marker of a process that was killed, on any machine, stops changing, and is then taken over. No two
    clocks are compared.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._released = threading.Event()

    def acquire(self, blocking: bool = True) -> None:
        while not self._create():
            if not blocking:
                raise Timeout(str(self._path))
            self._wait_for_holder()
        threading.Thread(target=self._beat, daemon=True).start()

    def release(self) -> None:
        self._released.set()
        self._path.unlink(missing_ok=True)

    def _create(self) -> bool:
        try:
            self._path.touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def _wait_for_holder(self) -> None:
        """Return once the marker is gone, or has been removed because its holder is dead."""
        last_content = None
        last_change = time.monotonic()
        with suppress(FileNotFoundError):
            while True:
                content = self._path.read_bytes()  # a network disk may cache a file's times for longer
                if content != last_content:
                    last_content = content
                    last_change = time.monotonic()
                elif time.monotonic() - last_change > _SILENCE_SECONDS:
                    return self._path.unlink()
                time.sleep(_BEAT_SECONDS / 4)

    def _beat(self) -> None:
        while not self._released.wait(_BEAT_SECONDS):
            with suppress(OSError), self._path.open("r+b") as file:
                file.write(os.urandom(8))
