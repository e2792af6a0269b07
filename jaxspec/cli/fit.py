"""The commands that make, compare and describe fits."""

from pathlib import Path
from typing import Any

import click

import jaxspec
from jaxspec.cli.options import INPUT, OUTPUT, ListCommand, check_outputs, model_options, quiet
from jaxspec.cli.samples import column_options, read_samples
from jaxspec.io.atomic import together

_DEFAULT_KERNELS = ("spline", "matern", "exponential")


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


@click.command(cls=ListCommand)
@click.argument("files", type=INPUT, nargs=-1, required=True)
@column_options(required=False)
@click.option(
    "--kernels",
    multiple=True,
    metavar="NAME...",
    help=f"Families, as for fit; by default {', '.join(_DEFAULT_KERNELS)}.",
)
@model_options("kernel", "num_draws", "stratified", "tabulated")
@click.option("--output", "-o", type=OUTPUT, help="Also write the table to this CSV file.")
@quiet
def compare(files: tuple[Path, ...], output: Path | None, quiet: bool, **options: Any) -> None:
    """Rank kernels on one table, or saved fits, by leave-one-out score.

    A higher elpd is better. A difference within two of its standard errors is a tie.

    \b
    jaxspec compare samples.csv --coords x y --value zinc --kernels spline spherical
    jaxspec compare plain.nc logged.nc
    """
    from jaxspec.io.delimited import write_csv
    from jaxspec.posterior import comparison

    check_outputs(output, None, "CSV")
    if len(files) == 1 and options["value"]:
        fits = _fit_each(files[0], not quiet, **options)
    elif len(files) > 1 and not any(options.values()):
        fits = {str(path): jaxspec.load(path) for path in files}
    else:
        raise click.UsageError(
            "Give one table with --coords and --value, or several fit files on their own."
        )
    table = comparison.compare(fits).reset_index()
    click.echo(table.to_string(index=False, float_format="{:.2f}".format))
    if output:
        write_csv(table, output)


def _fit_each(samples: Path, progress: bool, kernels: tuple[str, ...], **options: Any) -> Any:
    from jaxspec.model.families import check_kernel_name

    names = dict.fromkeys(kernels or _DEFAULT_KERNELS)
    if len(names) < 2:
        raise ValueError("--kernels needs at least two different names.")
    arguments, fits = read_samples(samples, **options), {}
    for name in names:
        check_kernel_name(name, 3 if arguments["lonlat"] else arguments["x"].shape[1])
    for name in names:
        if progress:
            click.echo(f"Fitting {name}", err=True)
        fits[name] = jaxspec.fit(kernel=name, progress=progress, **arguments)
    return fits


@click.command()
@click.argument("fit_file", type=INPUT)
@click.option("--output", "-o", type=OUTPUT, help="The page to write; by default beside the fit.")
def report(fit_file: Path, output: Path | None) -> None:
    """Describe and check a fit in one self-contained HTML page.

    \b
    jaxspec report fit.nc
    """
    check_outputs(output, None, "HTML", unnamed=[] if output else [fit_file.with_suffix(".html")])
    output = output or fit_file.with_suffix(".html")
    jaxspec.write_report(jaxspec.load(fit_file), output)
    click.echo(f"Wrote {output}")
