"""The entry point. Commands import the library when they run, so that help is instant."""

import warnings
from typing import Any

import click

from jaxspec import __version__
from jaxspec.cli.doctor import doctor
from jaxspec.cli.fit import compare, fit, report
from jaxspec.cli.predict import map_, predict
from jaxspec.cli.variogram import variogram


class _Program(click.Group):
    """Shows the library's errors and warnings as plain messages."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_: click.echo(f"Warning: {text}", err=True)  # type: ignore[assignment]
            try:
                return super().invoke(ctx)
            except (ValueError, OSError, MemoryError) as error:
                raise click.ClickException(str(error)) from error


@click.group(cls=_Program, commands=[map_, fit, predict, report, compare, variogram, doctor])
@click.version_option(__version__)
@click.option("--distributed", is_flag=True, help="Join the other processes of a Slurm or MPI job.")
def main(distributed: bool) -> None:
    """Gaussian processes whose covariance is learned from the data."""
    if distributed:
        import jax

        jax.distributed.initialize()
