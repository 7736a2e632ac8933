"""What a method and a DGP in R have in common: a script's text, the R process that runs it, and its needs."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from workbench.errors import InputError
from workbench.study.r.session import RError, RSession

FACTOR_CODINGS = "r_factor_codings"  # the entry of a table's `attrs` that a DGP leaves for a method

_NAME = r"""["']?([A-Za-z][\w.]*)["']?"""
_LIBRARY_CALL = re.compile(rf"\blibrary\(\s*{_NAME}\s*\)")
_ANY_USE_OF_A_PACKAGE = re.compile(rf"\b(?:library|require|requireNamespace)\(\s*{_NAME}|{_NAME}::")
# The version of R, and of each installed one of `.packages` and of all that they need. None is loaded.
_VERSIONS = """
versions <- list(R = format(getRversion()))
waiting <- seen <- .packages
while (length(waiting)) {
  about <- suppressWarnings(packageDescription(waiting[1]))
  waiting <- waiting[-1]
  if (!is.list(about) || identical(about$Priority, "base")) next
  versions[[paste0("R:", about$Package)]] <- about$Version
  needs <- trimws(sub("[(].*", "", unlist(strsplit(c("", about$Depends, about$Imports), ","))))
  waiting <- c(waiting, setdiff(needs, c(seen, "R", "")))
  seen <- c(seen, needs)
}
versions
"""


class RWarning(UserWarning):
    """A warning that R gave."""


class RScript:
    """A script in one R process, which lives on across replicates.

    It holds the script's text, and not its path: so an edit changes its fingerprint, and a worker needs no
    copy of the file.
    """

    harness_file: ClassVar[Path]  # R code that runs the script, and defines the function that we call
    usual_doc: ClassVar[str]

    def __init__(self, script: str, name: str, module: str) -> None:
        self.script = script
        self.__name__ = name
        self.__module__ = module
        self.__doc__ = _opening_comment(script) or self.usual_doc
        self.harness = self.harness_file.read_text(encoding="utf-8")
        self._session: RSession | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_session": None}  # each worker starts its own R

    def prepare(self) -> None:
        """Start R ahead of the first call, which is timed. A fault in the script shows in that call."""
        with suppress(RError):
            self._live_session()

    def _live_session(self) -> RSession:
        """The R process with the script loaded. A new one is started if there is none, or if it has died."""
        if self._session is None or not self._session.alive:
            session = RSession()
            session.run(self.harness, **{".script": self.script})
            self._session = session
        return self._session


def script_path(script: str | os.PathLike[str], caller: Mapping[str, Any]) -> Path:
    """A path from the folder of the file whose globals are `caller`. A notebook has no file."""
    folder = Path(caller["__file__"]).parent if "__file__" in caller else Path()
    return folder / script


def read_script(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", "save it as UTF-8")
        raise InputError(f"Cannot read the R script {str(path)[:200]!r}: {cause}.") from None


def attached_packages(script: str) -> list[str]:
    """Those that a script loads with `library(name)`, and so cannot do without."""
    return _LIBRARY_CALL.findall(_without_comments(script))


def mentioned_packages(script: str) -> set[str]:
    """Those that a script may use."""
    return {match[1] or match[2] for match in _ANY_USE_OF_A_PACKAGE.finditer(_without_comments(script))}


def r_versions(packages: Iterable[str]) -> dict[str, str]:
    """As `{"R": "4.4.1", "R:lme4": "1.1-35"}`, with the packages that these need. Empty without R."""
    with suppress(InputError, RError, OSError):  # the fits will say what is wrong
        return _ask_versions(tuple(sorted(packages)))
    return {}


@cache
def _ask_versions(packages: tuple[str, ...]) -> dict[str, str]:
    with RSession() as session:
        return session.run(_VERSIONS, **{".packages": ["base", *packages]})


def _without_comments(script: str) -> str:
    return re.sub(r"#.*", "", script)


def _opening_comment(script: str) -> str:
    """The comment at the top of a script, without its `#` or `#'` marks."""
    opening = re.match(r"\s*((?:#.*\n)*)", script)
    comment = opening[1] if opening else ""
    return re.sub(r"(?m)^#+'? ?", "", comment).strip()
