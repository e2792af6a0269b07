"""Telling the files that jaxspec wrote from the user's own."""

from pathlib import Path

MAKER = "jaxspec"
# What the start of each kind of file holds, if it is ours. Every report has had this title.
_MARKS = {
    ".png": f"Software\0{MAKER}".encode(),
    ".html": b"'unsafe-inline'\"><title>A Gaussian process for ",
    ".nc": b"jaxspec_format",
}
_START = 2**16


def check_ours(path: Path) -> None:
    """Refuse to replace a file that the user did not name, unless jaxspec wrote it."""
    if not path.is_file():
        return
    with path.open("rb") as file:
        if _MARKS[path.suffix] not in file.read(_START):
            raise FileExistsError(
                f"{path} would be replaced, but it is not marked as written by jaxspec. Move it, "
                "or give the output another name."
            )
