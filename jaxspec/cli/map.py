"""jaxspec map."""

from pathlib import Path
from typing import Any

import click

import jaxspec
from jaxspec.cli.options import INPUT, ListCommand, check_outputs, model_options, quiet
from jaxspec.cli.predict import draw, grid_places, map_options, results_of
from jaxspec.cli.samples import column_options, open_rasters, read_samples
from jaxspec.io.atomic import together


@click.command("map", cls=ListCommand)
@click.argument("samples", type=INPUT)
@column_options()
@map_options
@model_options()
@quiet
def map_(
    samples: Path,
    output: Path,
    spacing: tuple[float, ...],
    bounds: tuple[float, ...],
    like: Path | None,
    mask: Path | None,
    times: tuple[str, ...],
    level: float,
    exceed: tuple[float, ...],
    no_noise: bool,
    extrapolate: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """From the table SAMPLES to a map, with the model chosen by the data.

    The map has mean, sd, lower and upper, and far, which is 1 where no sample is near. Beside it go
    a picture (.png), a report (.html) and the fit (.fit.nc). An option of the model that is given
    is fixed, and the rest are chosen.

    \b
    jaxspec map samples.csv --coords x y --value zinc --crs EPSG:28992 -o zinc.tif
    """
    from jaxspec.cli.layout import MAP_FORMATS, writer
    from jaxspec.data.grids import is_far
    from jaxspec.data.targets import locations

    picture, report, saved = (output.with_suffix(suffix) for suffix in (".png", ".html", ".fit.nc"))
    # Check the output alone first, so that `-o map.png` is refused for its format.
    check_outputs(output, None, *MAP_FORMATS)
    check_outputs(output, None, *MAP_FORMATS, unnamed=[picture, report, saved])
    arguments, layers = read_samples(samples, **options), open_rasters(options["rasters"])
    data = _data_of(arguments)
    places = grid_places(data, spacing, bounds, like, None).completed(data, layers, mask, times)
    write, (x, columns) = writer(places, output), places.arguments(data)
    if places.crs is None and data.x.shape[1] == 2:
        click.echo("The coordinates have no CRS. For a GIS to place the map, give --crs.", err=True)

    fit = jaxspec.auto_fit(progress=not quiet, **arguments)
    asked: Any = {"include_noise": not no_noise, "extrapolate": extrapolate, "progress": not quiet}
    prediction, far = fit.predict(x, **asked, **columns), is_far(data, locations(data, x))
    with together():
        fit.save(saved)
        write(results_of(prediction, level, exceed).assign(far=1 * far))
        draw(fit, x, prediction, columns.get("new_time"), picture, mark_far=True)
        jaxspec.write_report(fit, report)
    click.echo(f"{fit.explain()}\n\nWrote {output}, {picture}, {report} and {saved}")


def _data_of(arguments: dict[str, Any]) -> Any:
    """Enough of the data to settle the map before the fit."""
    import warnings

    from jaxspec.data.table import Data

    known = {
        k: v
        for k, v in arguments.items()
        if k in ("x", "y", "covariates", "lonlat", "crs", "time", "secondary")
    }
    # The fit gives the same warnings.
    with warnings.catch_warnings(action="ignore"):
        data = Data.of(**known)
    data.check_informative()
    return data
