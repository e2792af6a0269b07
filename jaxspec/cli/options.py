"""Argument handling that the commands share."""

import re
from collections.abc import Callable, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any

import click

from jaxspec.io.atomic import check_ours, check_writable, companions
from jaxspec.model.options import ABOUT, Options

INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT = click.Path(dir_okay=False, path_type=Path)

quiet = click.option("--quiet", "-q", is_flag=True, help="Show no progress bar.")


FORMATS = {
    "CSV": (".csv", ".tsv"),
    "netCDF": (".nc", ".nc4"),
    "GeoTIFF": (".tif", ".tiff"),
    "GeoPackage": (".gpkg",),
    "GeoJSON": (".geojson",),
    "shapefile": (".shp",),
    "HTML": (".html", ".htm"),
}
SHAPES = "GeoPackage", "GeoJSON", "shapefile"
# Formats that a suffix promises, and that no command writes.
_UNWRITTEN = re.compile(
    r"\.(xls[xm]?|ods|parquet|feather|arrow|json|xml|km[lz]|gml|gpx|fgb|gdb|dxf|dbf|sqlite|db|asc|"
    r"grd|img|vrt|bil|rst|xyz|gslib|vtk|las|grib|hdf|zarr|np[yz]|mat|rds|rdata|pkl|pickle|png|"
    r"jpe?g|gif|pdf|svg|docx?|md|zip|gz|bz2|xz|tar)"
)


def format_of(path: Path) -> str | None:
    suffix = path.suffix.lower()
    named = (name for name, suffixes in FORMATS.items() if suffix in suffixes)
    return next(named, suffix if _UNWRITTEN.fullmatch(suffix) else None)


def stacked(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Several options as one decorator, in the order that help shows them."""
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


def flags(*names: str) -> Callable[[Any], Any]:
    """A flag for each of these options of `fit`, which is None unless it is given."""
    return stacked(*map(_flag, names))


def _named(flag: str, text: str) -> Callable[[Any], Any]:
    return click.option(flag, metavar="NAME", help=text)


def model_options(*left_out: str) -> Callable[[Any], Any]:
    return stacked(
        _named("--known-noise", "A column of known error variances."),
        count_columns,
        _named("--time", "A column of dates or times, kept apart from space."),
        click.option(
            "--secondary",
            multiple=True,
            metavar="NAME...",
            help="Columns of related variables, which may have gaps.",
        ),
        _named("--crs", "Of the coordinates, such as EPSG:28992."),
        rasters,
        _named("--censored", "A column that is 1 where the value is a detection limit."),
        _named("--up-to", "A column of upper ends, where the value is a lower one."),
        click.option(
            ABOUT["bounds"].flag,
            nargs=2,
            type=float,
            metavar="LOW HIGH",
            help="The least and the greatest possible value. Give inf or -inf for none.",
        ),
        flags(*(name for name in ABOUT if name not in (*left_out, "bounds"))),
    )


rasters = click.option(
    "--rasters", multiple=True, metavar="NAME=FILE...", help="Covariates to read from rasters."
)
count_columns = stacked(
    _named("--exposure", "A column of the effort behind each count."),
    _named("--trials", "A column of trials, for the binomial."),
)


def _flag(name: str) -> Callable[[Any], Any]:
    about, default = ABOUT[name], getattr(Options, name)
    flag, text = about.flag or f"--{name.replace('_', '-')}", about.text.split(". ")[0].rstrip(".")
    if isinstance(default, bool) or "/" in flag:
        switch = partial(click.option, flag, name, is_flag=True, default=None)
        if about.word is None:
            return switch(help=f"{text}.")

        def note(ctx: click.Context, _: click.Parameter, is_given: bool) -> None:
            ctx.meta[name] = is_given

        def value_of(ctx: click.Context, _: click.Parameter, value: bool | None) -> Any:
            return about.word if ctx.meta[name] else value

        # `ListCommand` joins the flag and its word into this hidden flag, which is read first.
        hidden = partial(click.option, hidden=True, is_eager=True, expose_value=False)
        return stacked(
            hidden(f"{flag}-{about.word}", is_flag=True, callback=note),
            switch(help=f"{text}. It may be followed by {about.word}.", callback=value_of),
        )
    text += "." if default is None else f". By default {default}."
    kind, metavar = (str, "NAME") if about.least is None else (int, None)
    if about.word:
        return click.option(
            flag, name, type=lambda v: int(v) if v.isdigit() else v, metavar="COUNT", help=text
        )
    return click.option(flag, name, type=kind, metavar=metavar, help=text)


class ListCommand(click.Command):
    """Reads `--coords x y` as `--coords x --coords y`, for every repeatable option."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        repeatable = {flag for option in self.params if option.multiple for flag in option.opts}
        expanded: list[str] = []
        flag = None
        hidden = {option.opts[0] for option in self.params if getattr(option, "hidden", False)}
        for word in args:
            # A flag that may take one word has a hidden twin, which spells the two together.
            if (twin := word.replace("=", "-")) in hidden:
                word = twin
            elif expanded and f"{expanded[-1]}-{word}" in hidden:
                word = f"{expanded.pop()}-{word}"
            # A negative number is a value.
            if re.match(r"-(?!inf$)[^\d.]", word):
                flag = word if word in repeatable else None
            elif flag and expanded[-1] != flag:
                expanded.append(flag)
            expanded.append(word)
        return super().parse_args(ctx, expanded)


def raster_files(pairs: Sequence[str]) -> dict[str, Path]:
    """By their names, which are those of their files unless they are given as NAME=FILE."""
    parts = (pair.rpartition("=") for pair in pairs)
    files = {name or Path(file).stem: Path(file) for name, _, file in parts}
    if len(files) < len(pairs):
        raise ValueError("Two of --rasters have the same name. Give each its own, as NAME=FILE.")
    return files


def _inputs() -> list[Path]:
    """Every file that the running command was given to read."""
    context = click.get_current_context()
    # One at a time, because two may share a name.
    pairs = context.params.get("rasters", ())
    paths = [path for pair in pairs for path in raster_files([pair]).values()]
    for parameter in context.command.params:
        if parameter.type is INPUT and (given := context.params[str(parameter.name)]):
            paths += given if isinstance(given, tuple) else [given]
    return paths


def check_outputs(
    output: Path | None, figure: Path | None, *kinds: str, unnamed: Sequence[Path] = ()
) -> None:
    """Fail before a long computation if its results could not be written, or would erase data.

    `kinds` are the formats that `output` can be. A suffix that names no format gets the first.
    The user did not name the `unnamed` outputs, so they may replace only files of ours.
    """
    taken = [each for path in _inputs() for each in (path, *companions(path))]
    for path in filter(None, [output, figure, *unnamed]):
        check_writable(path)
        if any(_is_same(path, other) for other in taken):
            raise ValueError(f"Writing {path} would overwrite another file of this command.")
        taken.append(path)
    if output and (kind := format_of(output)) not in (None, *kinds):
        listed = ", ".join(name + f" ({FORMATS[name][0]})" * (name != "CSV") for name in kinds)
        raise ValueError(f"This output can be {listed}; not {kind}, as {output.name} asks.")
    if figure and figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg, but got {figure}.")

    for path in unnamed:
        check_ours(path)


def _is_same(path: Path, other: Path) -> bool:
    """A file may have two names, through a link or on a disk that ignores case."""
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()
