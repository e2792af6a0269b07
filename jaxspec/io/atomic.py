"""Writing files so that a failure leaves the older ones whole, and a user's own stay.

A file that is replaced keeps its mode. A GIS's overviews, statistics and indexes of the older file
are deleted.
"""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path

PathLike = str | os.PathLike[str]

# What a GIS leaves beside a file. It describes the old content, and would override the new.
_SIDECARS = ".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr"
SHAPEFILE_PARTS = ".shx", ".dbf", ".prj", ".cpg", ".qpj", ".qix", ".sbn", ".sbx"
MAKER = "jaxspec"
# Each kind of file holds this near its start if jaxspec wrote it. For a report it is the title.
_MARKS = {
    ".png": f"Software\0{MAKER}".encode(),
    ".html": b"'unsafe-inline'\"><title>A Gaussian process for ",
    ".nc": b"jaxspec_format",
}

# Each path, and the file that takes its place. If that was never written, the path is deleted.
_Changes = dict[Path, Path]
_pending: ContextVar[tuple[ExitStack, _Changes] | None] = ContextVar("pending", default=None)


def check_writable(path: PathLike) -> None:
    given, path = path, Path(path).resolve()
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {given}: it is a folder.")
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {given}: it is not an ordinary file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {given}: the folder {path.parent} does not exist.")
    for each in (path.parent, path):
        if each.exists() and not os.access(each, os.W_OK):
            raise PermissionError(f"Cannot write {given}: {each} is read-only.")


def not_ours(what: object) -> FileExistsError:
    return FileExistsError(
        f"{what} would be replaced, but it is not marked as written by jaxspec. Move it, or give "
        "the output another name."
    )


def check_ours(path: Path) -> None:
    """Refuse to replace a file that the user did not name, unless jaxspec wrote it."""
    if path.is_file():
        with path.open("rb") as file:
            if _MARKS[path.suffix] not in file.read(2**16):
                raise not_ours(path)


def companions(path: Path) -> list[Path]:
    """The files that belong to the one at `path`, whether they exist or not."""
    parts = SHAPEFILE_PARTS if path.suffix.lower() == ".shp" else ()
    return [*map(path.with_suffix, parts), *(Path(f"{path}{suffix}") for suffix in _SIDECARS)]


@contextmanager
def together() -> Iterator[None]:
    """The files written during the block all take their places at its end, or none does."""
    if _pending.get() is not None:
        yield
        return
    changes: _Changes = {}
    with ExitStack() as folders:
        folders.callback(_pending.reset, _pending.set((folders, changes)))
        yield
        jax = sys.modules.get("jax")
        if not (jax and jax.distributed.is_initialized() and jax.process_index() > 0):
            _commit({path: new for path, new in changes.items() if new.exists() or path.exists()})


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name, which takes the place of `path` on success.

    Of several processes under `jax.distributed`, only the first keeps what it writes.
    """
    check_writable(path := Path(path))
    with together(), _naming(path):
        folders, changes = _pending.get()  # type: ignore[misc]
        # The folder is private, and on the same disk, so that renaming is atomic.
        folder = tempfile.TemporaryDirectory(prefix=".jaxspec-", dir=path.resolve().parent)
        scratch = Path(folders.enter_context(folder), path.name)
        yield scratch
        if not scratch.exists():
            raise OSError("nothing was written")
        for each in [path, *companions(path)]:
            new = scratch.with_name(each.name)
            changes[each.resolve() if new.exists() else each] = new


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Name the user's file in a failure. Libraries raise all sorts of errors on a full disk."""
    try:
        yield
    except (ValueError, MemoryError):
        raise
    except Exception as error:
        guess = f"{str(error).rstrip('.')}. The disk may be full"
        cause = getattr(error, "strerror", None) or guess
        raise OSError(f"Cannot write {path}: {cause}. Any older file is as it was.") from error


def _commit(changes: _Changes) -> None:
    # One renaming is atomic, but several need copies of the older files to go back to.
    copies = {path: Path(f"{new}.old") for path, new in changes.items() if len(changes) > 1}
    for path in filter(Path.exists, changes):
        with _naming(path):
            if changes[path].exists():
                shutil.copymode(path, changes[path])
            if copies:
                shutil.copy2(path, copies[path])
    try:
        _apply(changes)
    except BaseException:
        _apply(copies)
        raise


def _apply(changes: _Changes) -> None:
    for path, new in changes.items():
        if new.exists():
            new.replace(path)
        else:
            path.unlink(missing_ok=True)
