"""jaxspec predict."""

from pathlib import Path
from typing import Any

import click

import jaxspec
from jaxspec.cli.options import INPUT, OUTPUT, ListCommand, check_outputs, count_columns, quiet
from jaxspec.cli.samples import read_options

_PROBABILITY = click.FloatRange(0, 1, min_open=True, max_open=True)
_NUMBERS: dict[str, Any] = {"type": float, "multiple": True, "metavar": "NUMBER..."}


@click.command(cls=ListCommand)
@click.argument("fit_file", type=INPUT)
@click.argument("targets", type=INPUT, required=False)
@click.option("--output", "-o", type=OUTPUT, required=True, help="A .csv, .nc or .tif file.")
@click.option("--plot", type=OUTPUT, help="Also draw the mean and sd in this image.")
@click.option("--spacing", help="Of the grid: one, or one for each coordinate.", **_NUMBERS)
@click.option("--bounds", help="Of the grid: the two ends of each coordinate.", **_NUMBERS)
@click.option("--crs", metavar="NAME", help="Of the coordinates, such as EPSG:28992.")
@click.option(
    "--level", type=_PROBABILITY, default=0.95, show_default=True, help="Of the interval."
)
@click.option("--exceed", help="Add the probability of exceeding each value.", **_NUMBERS)
@click.option(
    "--simulations", type=click.IntRange(0, 10_000), default=0, help="Add this many joint draws."
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the simulations.")
@click.option("--no-noise", is_flag=True, help="Describe the field, not a new observation.")
@count_columns
@read_options
@quiet
def predict(
    fit_file: Path,
    targets: Path | None,
    output: Path,
    plot: Path | None,
    spacing: tuple[float, ...],
    bounds: tuple[float, ...],
    crs: str | None,
    level: float,
    exceed: tuple[float, ...],
    simulations: int,
    seed: int,
    no_noise: bool,
    exposure: str | None,
    trials: str | None,
    quiet: bool,
    **reading: Any,
) -> None:
    """Predict at the rows of the table TARGETS or, without one, on a regular grid.

    TARGETS needs the fit's location and covariate columns. The output has its columns, then mean,
    sd, lower and upper.

    \b
    jaxspec predict fit.nc grid.csv -o map.csv
    jaxspec predict fit.nc --spacing 40 --exceed 500 -o map.nc
    """
    from jaxspec.cli.targets import Places

    check_outputs([fit_file, *filter(None, [targets])], output, plot)
    if targets and (spacing or bounds):
        raise click.UsageError(
            "--spacing and --bounds make a grid, so they do not go with TARGETS."
        )
    fit = jaxspec.load(fit_file)
    if fit.data.y.ndim > 1:
        raise ValueError(f"{fit_file} holds replicated fields: predict from it in Python.")
    measures = {k: name for k, name in (("new_exposure", exposure), ("new_trials", trials)) if name}
    if measures and not targets:
        raise click.UsageError("--exposure and --trials name columns of TARGETS.")
    places = (
        Places.read(fit, targets, reading, measures)
        if targets
        else Places.on_grid(fit, spacing, bounds)
    )
    write = places.writer(output, crs or ("EPSG:4326" if fit.data.lonlat else None))

    at = places.x, places.covariates
    options: dict[str, Any] = {
        "include_noise": not no_noise,
        "progress": not quiet,
        **places.measures,
    }
    prediction = fit.predict(*at, **options)
    columns = dict(prediction.to_frame(level))
    columns |= {f"above_{value:.12g}": prediction.exceedance(value) for value in exceed}
    if simulations:
        draws = fit.simulate(*at, num_draws=simulations, seed=seed, **options)
        columns |= {f"simulation_{i}": draw for i, draw in enumerate(draws, 1)}
    write(columns)
    if plot:
        jaxspec.plot.save(jaxspec.plot.prediction(fit, places.x, prediction), plot)
