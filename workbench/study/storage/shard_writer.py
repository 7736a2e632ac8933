"""Gather finished rows for a moment before they are written, so that many small cells share one file."""

import threading
import time
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from workbench.locations import WriteError
from workbench.study.storage.shards import compact, write_shard

_GATHER_SECONDS = 2.0
_GATHER_SHARE = 0.02  # of the run so far, if that is longer; a day then makes 400 files and not 40,000


class ShardWriter:
    """Adds rows to a folder. Each is soon on the disk, however long the next fit takes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._start = time.monotonic()
        self._lock = threading.Lock()
        self._waiting: list[pa.Table] = []
        self._written: list[pa.Table] = []
        self._timer: threading.Timer | None = None
        self._disk_works = False  # until that is known, rows are written at once, so that an error shows

    def add(self, table: pa.Table) -> None:
        with self._lock:
            self._waiting.append(table)
            if not self._disk_works:
                self._write()
            elif self._timer is None:
                seconds = max(_GATHER_SECONDS, _GATHER_SHARE * (time.monotonic() - self._start))
                self._timer = threading.Timer(seconds, self._write_on_time)
                self._timer.daemon = True
                self._timer.start()

    def flush(self) -> list[pa.Table]:
        """Write what is waiting. Returns the rows that were added since the last call."""
        with self._lock:
            self._write()
            written, self._written = self._written, []
        return written

    def _write_on_time(self) -> None:
        with self._lock, suppress(WriteError):  # the next `add` tries again, on the run's own thread
            self._write()

    def _write(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if not self._waiting:
            return
        table = pa.concat_tables(self._waiting).combine_chunks()
        self._disk_works = False
        write_shard(self._folder, table)
        self._disk_works = True
        self._waiting = []
        self._written.append(compact(table))
