"""Telling the files that jaxspec wrote from the user's own."""

from pathlib import Path

MAKER = "jaxspec"
# Each kind of file holds this near its start if jaxspec wrote it. For a report it is the title.
_MARKS = {
    ".png": f"Software\0{MAKER}".encode(),
    ".html": b"'unsafe-inline'\"><title>A Gaussian process for ",
    ".nc": b"jaxspec_format",
}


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
