"""jaxspec report."""

from pathlib import Path

import click

import jaxspec
from jaxspec.cli.options import INPUT, OUTPUT, check_outputs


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
