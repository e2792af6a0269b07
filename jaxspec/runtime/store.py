"""Files that are worth keeping between processes, and that can always be made again.

Whatever goes wrong with them is a miss, and a cache whose index is damaged is begun again.

Only its owner may read the folder. A damaged file, or one from other versions, settings,
processors or CUDA, is compiled again. A program is known by its operations, so a change to a
user's model or to a helper is compiled afresh.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from diskcache import Cache, Timeout
from platformdirs import user_cache_path

MAX_BYTES = 500_000_000
# These say that the disk or another process is in the way, and not that the index is damaged.
_PASSING = "SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_FULL", "SQLITE_IOERR"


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


def _use(action: Callable[[Cache], Any]) -> Any:
    """The result of an action on the cache, or None if the cache is off or out of order."""
    if (place := folder()) is None:
        return None
    for _ in range(2):
        try:
            policy = "least-recently-used"
            with Cache(place, timeout=1, size_limit=MAX_BYTES, eviction_policy=policy) as cache:
                return action(cache)
        except (OSError, Timeout):
            break
        # The index holds the cache's settings too, so damage can raise any error.
        except Exception as error:
            if getattr(error, "sqlite_errorname", "").startswith(_PASSING):
                break
            with suppress(OSError):
                for path in [*place.glob("cache.db*"), *place.glob("*/*/*.val")]:
                    path.unlink(missing_ok=True)
    return None


def describe() -> str:
    if (held := _use(lambda cache: (len(cache), cache.volume()))) is None:
        return "off, or its folder is not this user's alone"
    return f"{folder()}, with {held[0]} programs in {held[1] / 1e6:.0f} MB"


def read(key: str) -> bytes | None:
    return _use(lambda cache: cache.get(key))


def write(key: str, content: bytes) -> None:
    _use(lambda cache: cache.set(key, content))
