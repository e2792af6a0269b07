"""jaxspec fit."""

from pathlib import Path
from typing import Any

import click

import jaxspec
from jaxspec.cli.options import INPUT, OUTPUT, ListCommand, check_outputs, model_options, quiet
from jaxspec.cli.samples import column_options, read_samples
from jaxspec.io.atomic import together


@click.command(cls=ListCommand)
@click.argument("samples", type=INPUT)
@column_options()
@model_options()
@click.option("--output", "-o", type=OUTPUT, required=True, help="The fit file to write (netCDF).")
@click.option("--plot", type=OUTPUT, help="Also draw the spectrum and covariance in this image.")
@quiet
def fit(samples: Path, output: Path, plot: Path | None, quiet: bool, **options: Any) -> None:
    """Fit a Gaussian process to the table SAMPLES.

    \b
    jaxspec fit samples.csv --coords x y --value zinc -o fit.nc
    """
    check_outputs(output, plot, "netCDF")
    arguments = read_samples(samples, **options)
    result = jaxspec.fit(progress=not quiet, **arguments)
    with together():
        result.save(output)
        if plot:
            jaxspec.plot.save(jaxspec.plot.overview(result), plot)
    click.echo(result)
    click.echo(result.summary().to_string(float_format="{:.5g}".format))
