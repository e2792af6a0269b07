"""jaxspec variogram."""

import math
from pathlib import Path
from typing import Any

import click

import jaxspec
from jaxspec.cli.options import INPUT, OUTPUT, ListCommand, check_outputs, flags
from jaxspec.cli.samples import column_options, read_samples
from jaxspec.io.atomic import together

# Each family's class, and the values that its fit starts from.
_KERNELS = {
    "exponential": ("Exponential", 1.0),
    "spherical": ("Spherical", 1.0),
    "circular": ("Circular", 1.0),
    "squared_exponential": ("SquaredExponential", 1.0),
    "matern": ("Matern", 1.0, 1.0),
    "power_exponential": ("PowerExponential", 1.0, 1.0),
    "rational_quadratic": ("RationalQuadratic", 1.0, 1.0),
    "power_variogram": ("PowerVariogram", 1.0),
}


@click.command(cls=ListCommand)
@click.argument("samples", type=INPUT)
@column_options()
@flags("lonlat", "log", "trend")
@click.option("--bins", type=int, help="The number of bins; 15 by default.")
@click.option("--max-distance", type=float, help="By default a third of the data's diagonal.")
@click.option("--estimator", metavar="NAME", help="matheron (the default), or the robust cressie.")
@click.option(
    "--direction",
    "directions",
    type=click.FloatRange(-360, 360),
    multiple=True,
    metavar="DEGREES...",
    help="One variogram along each, anticlockwise from the first coordinate's axis.",
)
@click.option(
    "--tolerance",
    type=click.FloatRange(0, 90, min_open=True),
    default=22.5,
    show_default=True,
    help="Degrees on either side of a direction.",
)
@click.option("--kernel", type=click.Choice(list(_KERNELS)), help="Fit this isotropic model.")
@click.option("--output", "-o", type=OUTPUT, help="Also write the table to this CSV file.")
@click.option("--plot", type=OUTPUT, help="Also draw the variogram in this image.")
def variogram(
    samples: Path,
    directions: tuple[float, ...],
    tolerance: float,
    kernel: str | None,
    output: Path | None,
    plot: Path | None,
    **options: Any,
) -> None:
    """Print the empirical variogram of the table SAMPLES.

    With covariates or a trend, it is that of the residuals from least squares.

    \b
    jaxspec variogram samples.csv --coords x y --value zinc --kernel spherical --plot v.png
    """
    import numpy as np
    import pandas as pd

    from jaxspec.geostat import empirical
    from jaxspec.io.delimited import write_csv

    check_outputs(output, plot, "CSV")
    arguments = read_samples(samples, **options)
    if directions and arguments["x"].shape[1] != 2:
        raise ValueError("--direction needs two --coords.")
    if "censored" in arguments:
        raise ValueError("A variogram cannot take values below a detection limit. Use jaxspec fit.")
    if arguments.pop("log", False):
        arguments["y"] = np.log(arguments["y"])
    parts = {
        angle: empirical.variogram(
            direction=None if angle is None else math.radians(angle),
            tolerance=math.radians(tolerance),
            **arguments,
        )
        for angle in directions or [None]
    }
    frames = [part.to_frame().assign(direction=angle) for angle, part in parts.items()]
    table = pd.concat(frames).drop(columns=[] if directions else "direction")
    click.echo(table.to_string(index=False, na_rep="", float_format="{:.5g}".format))
    model = _fit(kernel, list(parts.values())) if kernel else None
    with together():
        if output:
            write_csv(table, output)
        if plot:
            ax = None
            for angle, part in parts.items():
                label = None if angle is None else f"{angle:g}°"
                ax = jaxspec.plot.variogram(part, model, ax, label=label)
            jaxspec.plot.save(ax.figure, plot)  # type: ignore[union-attr, arg-type]


def _fit(name: str, parts: list[Any]) -> Any:
    from jaxspec.geostat.least_squares import fit_variogram

    family, *start = _KERNELS[name]
    result = fit_variogram(getattr(jaxspec, str(family))(*start), parts)
    values = {key: getattr(result.kernel, key) for key in result.kernel.domains()}
    listed = ", ".join(f"{k} {v:.5g}" for k, v in (values | {"noise": result.noise}).items())
    click.echo(f"\n{name}: {listed}")
    return result
