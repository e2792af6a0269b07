"""Files that are worth keeping between processes, and that can always be made again.

Whatever goes wrong with them is a miss.
"""

import os
import sqlite3
from contextlib import suppress
from pathlib import Path

from diskcache import Cache, Timeout
from platformdirs import user_cache_path

MAX_BYTES = 500_000_000
_FAILURES = OSError, sqlite3.Error, Timeout


def folder() -> Path | None:
    """The cache's folder, made if need be. None if it is off, or is not this user's alone."""
    if os.environ.get("JAXSPEC_CACHE", "").lower() in ("0", "off", "false", "no"):
        return None
    with suppress(OSError, RuntimeError):
        (path := user_cache_path("jaxspec")).mkdir(0o700, parents=True, exist_ok=True)
        # Its files are code, so nobody else may have been able to write them.
        status = path.stat()
        if os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            path.chmod(status.st_mode & 0o700)
            return path
    return None


def _opened(place: Path) -> Cache:
    return Cache(place, timeout=1, size_limit=MAX_BYTES, eviction_policy="least-recently-used")


def describe() -> str:
    with suppress(*_FAILURES):
        if place := folder():
            with _opened(place) as cache:
                return f"{place}, with {len(cache)} programs in {cache.volume() / 1e6:.0f} MB"
    return "off, or its folder is not this user's alone"


def read(key: str) -> bytes | None:
    with suppress(*_FAILURES):
        if place := folder():
            with _opened(place) as cache:
                return cache.get(key)
    return None


def write(key: str, content: bytes) -> None:
    with suppress(*_FAILURES):
        if place := folder():
            with _opened(place) as cache:
                cache.set(key, content)
