"""Writing files so that a failure leaves the old ones whole."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

PathLike = str | os.PathLike[str]

# What a GIS leaves beside a file. It describes the old content, and would override the new.
_SIDECARS = ".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr"
SHAPEFILE_PARTS = ".shx", ".dbf", ".prj", ".cpg", ".qpj", ".qix", ".sbn", ".sbx"


class _Change(NamedTuple):
    """`new` takes the place of `path`. If it was never written, `path` is deleted."""

    path: Path
    new: Path


_pending: ContextVar[tuple[ExitStack, list[_Change]] | None] = ContextVar("pending", default=None)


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
    changes: list[_Change] = []
    with ExitStack() as folders:
        token = _pending.set((folders, changes))
        try:
            yield
        finally:
            _pending.reset(token)
        if not _is_later_process():
            _commit([change for change in changes if change.new.exists() or change.path.exists()])


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name, which takes the place of `path` on success.

    Of several processes under `jax.distributed`, only the first keeps what it writes.
    """
    check_writable(path := Path(path))
    with together():
        folders, changes = _pending.get()  # type: ignore[misc]
        # It is private, and on the same disk, so that renaming is atomic.
        folder = tempfile.TemporaryDirectory(prefix=".jaxspec-", dir=path.resolve().parent)
        scratch = Path(folders.enter_context(folder), path.name)
        yield scratch
        if not scratch.exists():
            raise OSError(f"Nothing was written for {path}.")
        for each in [path, *companions(path)]:
            new = scratch.with_name(each.name)
            changes.append(_Change(each.resolve() if new.exists() else each, new))


def _commit(changes: list[_Change]) -> None:
    undoing = []
    for path, new in changes:
        old = new.with_name(f"{new.name}.old")
        if path.exists() and new.exists():
            shutil.copymode(path, new)
        if path.exists() and len(changes) > 1:
            shutil.copy2(path, old)
        undoing += [_Change(path, old)] * (len(changes) > 1)
    try:
        for change in changes:
            _apply(change)
    except BaseException:
        for change in undoing:
            _apply(change)
        raise


def _apply(change: _Change) -> None:
    if change.new.exists():
        change.new.replace(change.path)
    else:
        change.path.unlink(missing_ok=True)


def _is_later_process() -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and jax.distributed.is_initialized() and jax.process_index() > 0
