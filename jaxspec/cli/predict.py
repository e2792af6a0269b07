"""The commands that predict: from a fit, and from samples to a map in one step."""

import warnings
from pathlib import Path
from typing import Any

import click

import jaxspec
from jaxspec.cli.options import (
    INPUT,
    OUTPUT,
    SHAPES,
    ListCommand,
    check_outputs,
    count_columns,
    format_of,
    model_options,
    quiet,
    rasters,
    stacked,
)
from jaxspec.cli.samples import column_options, open_rasters, read_options, read_samples
from jaxspec.io.atomic import together

_PROBABILITY = click.FloatRange(0, 1, min_open=True, max_open=True)
_NUMBERS: dict[str, Any] = {"type": float, "multiple": True, "metavar": "NUMBER..."}

_map_options = stacked(
    click.option(
        "--output",
        "-o",
        type=OUTPUT,
        required=True,
        help="A .tif, .nc, .csv, .gpkg, .geojson or .shp file.",
    ),
    click.option("--spacing", help="Of the grid: one, or one for each coordinate.", **_NUMBERS),
    click.option("--bounds", help="Of the grid: the two ends of each coordinate.", **_NUMBERS),
    click.option("--like", type=INPUT, help="A raster whose cells and CRS the map is to have."),
    click.option("--mask", type=INPUT, help="Polygons, outside which the map is blank."),
    click.option("--times", multiple=True, metavar="TIME...", help="Make a map for each."),
    click.option(
        "--level", type=_PROBABILITY, default=0.95, show_default=True, help="Of the interval."
    ),
    click.option("--exceed", help="Add the probability of exceeding each value.", **_NUMBERS),
    click.option("--no-noise", is_flag=True, help="Describe the field, not a new observation."),
    click.option("--extrapolate", is_flag=True, help="Also where a covariate is far out of range."),
)


def _results_of(prediction: Any, level: float, exceed: tuple[float, ...]) -> Any:
    chances = {f"above_{value:.12g}": prediction.exceedance(value) for value in exceed}
    return prediction.to_frame(level).assign(**chances)


def _draw(fit: Any, x: Any, prediction: Any, time: Any, path: Path, **marks: Any) -> None:
    """The picture of a map. Of several times, it shows the last."""
    from jaxspec.runtime.batches import take

    if time is not None and not (rows := (time == time.max()).to_numpy()).all():
        x, prediction = x[rows], take(prediction._at(None), (..., rows))
    jaxspec.plot.save(jaxspec.plot.prediction(fit, x, prediction, **marks), path)


@click.command(cls=ListCommand)
@click.argument("fit_file", type=INPUT)
@click.argument("targets", type=INPUT, required=False)
@_map_options
@click.option("--plot", type=OUTPUT, help="Also draw the mean and sd in this image.")
@click.option("--crs", metavar="NAME", help="Of the targets, such as EPSG:28992.")
@click.option("--variable", metavar="NAME", help="A secondary variable to describe instead.")
@click.option("--zones", type=INPUT, help="Polygons: give the mean and the total over each.")
@click.option(
    "--simulations", type=click.IntRange(0, 10_000), default=0, help="Add this many joint draws."
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the simulations.")
@count_columns
@rasters
@read_options
@quiet
def predict(
    fit_file: Path, targets: Path | None, output: Path, plot: Path | None, **given: Any
) -> None:
    """Predict at the rows of the table TARGETS or, without one, on a regular grid.

    TARGETS needs the fit's location and covariate columns. The output has its columns, then mean,
    sd, lower and upper.

    \b
    jaxspec predict fit.nc grid.csv -o map.csv
    jaxspec predict fit.nc --spacing 40 --exceed 500 -o map.nc
    """
    import pandas as pd

    from jaxspec.cli.layout import MAP_FORMATS, writer
    from jaxspec.cli.places import Places
    from jaxspec.data.crs import as_output_crs

    check_outputs(output, plot, *(("CSV", *SHAPES) if given["zones"] else MAP_FORMATS))
    grid = given["spacing"], given["bounds"], given["like"]
    if sum(map(bool, [targets, any(grid), given["zones"]])) > 1:
        raise click.UsageError(
            "--spacing, --bounds and --like make a grid, so they do not go with TARGETS or --zones."
        )
    measures = {f"new_{name}": given[name] for name in ("exposure", "trials") if given[name]}
    if measures and not targets:
        raise click.UsageError("--exposure and --trials name columns of TARGETS.")
    fit, layers = jaxspec.load(fit_file), open_rasters(given["rasters"])
    crs = as_output_crs(given["crs"])
    if (data := fit.data).y.ndim > 1:
        raise ValueError(f"{fit_file} holds replicated fields: predict from it in Python.")
    options = {name: given[name] for name in ("variable", "extrapolate")}
    options["progress"] = not given["quiet"]
    if given["zones"]:
        return _over_zones(fit, layers, output, options, **given)

    supplied = {*layers, *[data.time_name] * bool(given["times"])}
    places = (
        Places.read(data, targets, crs, given, measures, supplied)
        if targets
        else Places.on_grid(data, *grid, crs)
    )
    places = places.completed(data, layers, given["mask"], given["times"])
    write, (x, columns) = writer(places, output), places.arguments(data)
    options |= columns | {"include_noise": not given["no_noise"]}
    results = _results_of(prediction := fit.predict(x, **options), given["level"], given["exceed"])
    if count := given["simulations"]:
        draws = fit.simulate(x, num_draws=count, seed=given["seed"], **options)
        results = results.join(
            pd.DataFrame(draws.T, x.index, range(1, count + 1)).add_prefix("simulation_")
        )
    with together():
        write(results)
        if plot:
            _draw(fit, x, prediction, columns.get("new_time"), plot, variable=given["variable"])


def _over_zones(
    fit: Any, layers: dict[str, Any], output: Path, options: dict[str, Any], **given: Any
) -> None:
    import pandas as pd

    from jaxspec.cli.layout import beside
    from jaxspec.cli.places import parsed_times
    from jaxspec.io import delimited, vector

    zones = vector.read_shapes(given["zones"])
    if len(given["times"]) > 1 or any(given[name] for name in ("mask", "exceed", "simulations")):
        raise click.UsageError(
            "--zones takes one of --times, and no --mask, --exceed or --simulations."
        )
    if given["times"]:
        options["new_time"] = parsed_times(fit.data, given["times"])
    if format_of(output) in SHAPES:
        vector.check_output(output, zones.crs)
    totals = fit.aggregate(
        zones, layers or None, level=given["level"], seed=given["seed"], **options
    )
    if format_of(output) in SHAPES:
        vector.write_shapes(beside(zones, totals), output)
    else:
        delimited.write_csv(beside(pd.DataFrame(zones.drop(columns="geometry")), totals), output)


@click.command("map", cls=ListCommand)
@click.argument("samples", type=INPUT)
@column_options()
@_map_options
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
    from jaxspec.cli.places import Places
    from jaxspec.data.grids import is_far
    from jaxspec.data.targets import locations

    picture, report, saved = (output.with_suffix(suffix) for suffix in (".png", ".html", ".fit.nc"))
    # Check the output alone first, so that `-o map.png` is refused for its format.
    check_outputs(output, None, *MAP_FORMATS)
    check_outputs(output, None, *MAP_FORMATS, unnamed=[picture, report, saved])
    arguments, layers = read_samples(samples, **options), open_rasters(options["rasters"])
    data = _data_of(arguments)
    places = Places.on_grid(data, spacing, bounds, like, None).completed(data, layers, mask, times)
    write, (x, columns) = writer(places, output), places.arguments(data)
    if places.crs is None and data.x.shape[1] == 2:
        click.echo("The coordinates have no CRS. For a GIS to place the map, give --crs.", err=True)

    fit = jaxspec.auto_fit(progress=not quiet, **arguments)
    asked: Any = {"include_noise": not no_noise, "extrapolate": extrapolate, "progress": not quiet}
    prediction, far = fit.predict(x, **asked, **columns), is_far(data, locations(data, x))
    with together():
        fit.save(saved)
        write(_results_of(prediction, level, exceed).assign(far=1 * far))
        _draw(fit, x, prediction, columns.get("new_time"), picture, mark_far=True)
        jaxspec.write_report(fit, report)
    click.echo(f"{fit.explain()}\n\nWrote {output}, {picture}, {report} and {saved}")


def _data_of(arguments: dict[str, Any]) -> Any:
    """Enough of the data to settle the map before the fit."""
    from jaxspec.data.table import Data

    names = "x", "y", "covariates", "lonlat", "crs", "time", "secondary"
    known = {name: arguments[name] for name in names if name in arguments}
    # The fit gives the same warnings.
    with warnings.catch_warnings(action="ignore"):
        data = Data.of(**known)
    data.check_informative()
    return data
