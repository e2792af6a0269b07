"""Files that are worth keeping between processes, and that can always be made again.

Whatever goes wrong with them is a miss. Writers rename whole files into place, so processes need
no lock.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

MAX_BYTES = 500_000_000
_SUFFIX = ".program"


def folder() -> Path | None:
    """The cache's folder, made if need be. None if it is off, or is not this user's alone."""
    setting = os.environ.get("JAXSPEC_CACHE", "")
    if setting.lower() in ("0", "off", "false", "no"):
        return None
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME", ""))
        path = (home if home.is_absolute() else Path.home() / ".cache") / "jaxspec"
        path.mkdir(0o700, parents=True, exist_ok=True)
        # Its files are code, so nobody else may have been able to write them.
        status = path.stat()
        if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            path.chmod(status.st_mode & 0o700)
            return path
    return None


def describe() -> str:
    if (place := folder()) is None:
        return "off, or its folder is not this user's alone"
    sizes = [path.stat().st_size for path in place.glob(f"*{_SUFFIX}")]
    return (
        f"{place}, with {len(sizes)} programs in {sum(sizes) / 1e6:.0f} of {MAX_BYTES / 1e6:.0f} MB"
    )


def read(key: str) -> bytes | None:
    if (place := folder()) is None:
        return None
    try:
        stored = (path := place / f"{key}{_SUFFIX}").read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    return stored[32:] if stored[:32] == _checksum(key, stored[32:]) else None


def write(key: str, content: bytes) -> None:
    if (place := folder()) is None:
        return
    with suppress(OSError):
        handle, scratch = tempfile.mkstemp(_SUFFIX, dir=place)
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(key, content) + content)
        Path(scratch).replace(place / f"{key}{_SUFFIX}")
        _trim(place)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _trim(place: Path) -> None:
    """Delete the files that were used longest ago, among them any that a killed process left."""
    files, total = [(path.stat(), path) for path in place.glob(f"*{_SUFFIX}")], 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (total := total + status.st_size) > MAX_BYTES:
            path.unlink(missing_ok=True)
