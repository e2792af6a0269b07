"""The columns that a command takes from a file of samples."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from jaxspec.cli.options import raster_files, stacked
from jaxspec.io.options import LAYOUTS, ReadOptions

_MEASURES = "known_noise", "exposure", "trials", "censored", "up_to", "time"

read_options = stacked(
    click.option("--missing", multiple=True, metavar="CODE...", help="Codes for a missing value."),
    click.option("--separator", metavar="CHARACTER", help="Between fields; 'tab' for a tab."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Of a text file, such as cp1250."),
    click.option("--date-format", metavar="PATTERN", help="Such as %d/%m/%Y."),
    click.option("--layout", type=click.Choice(LAYOUTS), help="What the first row is."),
    click.option("--sheet", metavar="NAME", help="Of a workbook, or the layer of a GeoPackage."),
)


def column_options(*, required: bool = True) -> Callable[[Any], Any]:
    names: dict[str, Any] = {"multiple": True, "metavar": "NAME..."}
    return stacked(
        click.option("--coords", help="Location columns; by default a GIS file's points.", **names),
        click.option("--value", required=required, metavar="NAME", help="The column to model."),
        click.option(
            "--covariates", help="Columns that predict the value; text is categorical.", **names
        ),
        click.option("--categorical", help="Covariates whose numbers are codes.", **names),
        read_options,
    )


def open_table(path: Path, options: dict[str, Any]) -> Any:
    """The file as a `Table`, using up the options that say how to read it."""
    from jaxspec.io.table import Table

    chosen = {field.name: options.pop(field.name) or None for field in fields(ReadOptions)}
    if chosen["separator"] in ("tab", "\\t"):
        chosen["separator"] = "\t"
    return Table.read(path, **chosen)


def open_rasters(pairs: tuple[str, ...]) -> dict[str, Any]:
    from jaxspec.io.raster import read_raster

    return {name: read_raster(path) for name, path in raster_files(pairs).items()}


def sampled(layers: dict[str, Any], x: Any, crs: str | None) -> Any:
    """The rasters' values at the rows of `x`, with NaN where they have none."""
    from jaxspec.data.labels import east_first
    from jaxspec.data.rasters import at_places

    if not layers:
        return x[[]]
    if x.shape[1] < 2:
        raise ValueError("--rasters needs two --coords.")
    return at_places(layers, east_first(x).iloc[:, :2].dropna(), crs).reindex(x.index)


def read_samples(
    path: Path,
    coords: tuple[str, ...],
    value: str,
    covariates: tuple[str, ...],
    categorical: tuple[str, ...],
    **choices: Any,
) -> dict[str, Any]:
    """The library's arguments: the complete rows of the named columns, and the choices made."""
    from jaxspec.data.crs import DEGREES, crs_of, settled

    measures = {kind: name for kind in _MEASURES if (name := choices.pop(kind, None))}
    secondary, layers = choices.pop("secondary", ()), open_rasters(choices.pop("rasters", ()))
    table, limits = open_table(path, choices).without_limit_marks(value)
    if not (coords := coords or table.place.get("geometry", ())):
        raise click.UsageError(f"Missing option '--coords'. The header is {list(table.cells)}.")
    coded = {table.find(name) for name in categorical if name not in layers}
    terms = [name for name in covariates + categorical if name not in layers]
    terms = list({table.find(name): name for name in terms}.values())
    places = [table.find(name) for name in coords]
    if len(set(places)) < len(places) or table.find(value) in places + list(map(table.find, terms)):
        raise ValueError("--coords names a column twice, or --value is also used to predict it.")
    numbers = table.columns([*coords, value, *measures.values()])
    columns = table.columns(terms, [n for n in terms if table.find(n) in coded or table.is_text(n)])

    x, others = table.columns(coords), table.columns(secondary)
    crs, choices["lonlat"] = settled(x, crs_of(x), choices.get("crs"), choices.get("lonlat"))
    from_rasters = sampled(layers, x, crs or (DEGREES if choices["lonlat"] else None))
    columns = columns.join(from_rasters.astype({k: "category" for k in categorical if k in layers}))
    if "up_to" in measures:
        numbers = numbers.fillna({measures["up_to"]: numbers[value]})
    has_value = numbers[value].notna() | others.notna().any(axis=1)
    has_inputs = numbers.drop(columns=value).notna().all(axis=1) & columns.notna().all(axis=1)
    complete = has_value & has_inputs
    if not complete.any():
        raise ValueError(f"No row of {path} has all of {[*numbers, *columns]}.")
    if dropped := (~complete).sum():
        click.echo(f"Dropped {dropped} of {len(complete)} rows with missing values.", err=True)
    rows, columns = numbers[complete], columns[complete].copy()
    for name in columns.select_dtypes("category"):
        columns[name] = columns[name].cat.remove_unused_categories()
    if rows[value].dtype.kind == "M":
        raise ValueError(f"{value!r} holds dates, which can be --coords but not the --value.")
    if (choices.get("log") or choices.get("transform") == "log") and len(
        bad := rows.index[rows[value] <= 0]
    ):
        raise ValueError(f"{table.where(bad[0])}: --log needs {value!r} to be positive.")
    if (known_noise := measures.get("known_noise")) and len(
        bad := rows.index[rows[known_noise] < 0]
    ):
        raise ValueError(f"{table.where(bad[0])}: the variance {known_noise!r} is negative.")
    arguments = {
        "x": x[complete],
        "y": rows[value],
        "covariates": columns,
        "secondary": others[complete] if secondary else None,
    } | {kind: rows[name] for kind, name in measures.items()}
    if count := ((limits := limits[rows.index]) != "no").sum():
        click.echo(f"Took {count} values marked '<' or '>' for limits.", err=True)
        arguments["censored"] = (
            limits.mask(rows[measures["censored"]] > 0, "below")
            if "censored" in measures
            else limits
        )
    choices["bounds"] = choices.pop("value_range", None)
    return {name: given for name, given in (arguments | choices).items() if given is not None}
