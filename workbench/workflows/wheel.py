"""Pack the running workbench as a wheel, so that an archive depends on no place from which to get it.

A build tool would need the project's checkout, and an installed workbench has none.
"""

import base64
import hashlib
import zipfile
from importlib import metadata
from pathlib import Path

from workbench.errors import InputError
from workbench.locations import PACKAGE, bundled

_DISTRIBUTION = "longitudinal_workbench"
_WHEEL = "Wheel-Version: 1.0\nGenerator: workbench\nRoot-Is-Purelib: true\nTag: py3-none-any\n"


def write_wheel(folder: Path) -> Path:
    try:
        installed = metadata.distribution(_DISTRIBUTION)
    except metadata.PackageNotFoundError:
        raise InputError("An archive includes the workbench, which must be installed with pip.") from None
    stem = f"{_DISTRIBUTION}-{installed.version}"
    contents = _files_in(PACKAGE, "workbench")
    for name in ("conf", "experiments"):
        contents |= _files_in(bundled(name), f"workbench/_bundled/{name}")
    for name in ("METADATA", "entry_points.txt", "licenses/LICENSE"):
        contents[f"{stem}.dist-info/{name}"] = (installed.read_text(name) or "").encode()
    contents[f"{stem}.dist-info/WHEEL"] = _WHEEL.encode()

    record = f"{stem}.dist-info/RECORD"
    lines = [f"{name},sha256={_digest(content)},{len(content)}\n" for name, content in contents.items()]
    contents[record] = "".join([*lines, f"{record},,\n"]).encode()
    path = folder / f"{stem}-py3-none-any.whl"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as wheel:
        for name, content in contents.items():
            wheel.writestr(name, content)
    return path


def _files_in(folder: Path, prefix: str) -> dict[str, bytes]:
    """By their names in the wheel. Caches and hidden files are left out."""
    contents = {}
    for path in sorted(filter(Path.is_file, folder.rglob("*"))):
        parts = path.relative_to(folder).parts
        if not any(part.startswith((".", "__pycache__")) for part in parts):
            contents["/".join([prefix, *parts])] = path.read_bytes()
    return contents


def _digest(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")
