"""jaxspec doctor."""

import platform
from importlib import metadata

import click

_LIBRARIES = (
    "jaxspec-gp",
    "jax",
    "jaxlib",
    "numpyro",
    "numpy",
    "scipy",
    "arviz",
    "pyproj",
    "rasterio",
)


@click.command()
@click.option(
    "--sites", type=click.IntRange(64), default=4000, show_default=True, help="Of the checks."
)
def doctor(sites: int) -> None:
    """Show versions, devices and the cache, and check each solver against the CPU.

    It fails if any answer on the default device differs from the CPU's.
    """
    import jax

    from jaxspec.runtime import device, store
    from jaxspec.workflow import checkup

    click.echo(", ".join([f"Python {platform.python_version()}", *map(_version, _LIBRARIES)]))
    click.echo(f"Devices: {', '.join(f'{each} ({each.device_kind})' for each in jax.devices())}")
    click.echo(
        f"Default: {device.default_device()}, with {device.device_memory() / 1e9:.1f} GB and the "
        f"{device.plan_name()} plan"
    )
    click.echo(f"Cache: {store.describe()}")
    click.echo(f"\n{'solver':8}{'sites':>8}{'difference':>12}{'device ms':>11}{'CPU ms':>9}")
    failed = []
    for check in checkup.checks(sites):
        click.echo(
            f"{check.solver:8}{check.sites:8,}{check.difference:12.1e}"
            f"{1e3 * check.device_seconds:11.1f}{1e3 * check.cpu_seconds:9.1f}"
        )
        failed += [check.solver] * (not check.difference < checkup.TOLERANCE)
    if failed:
        raise click.ClickException(f"These solvers differ from the CPU's: {', '.join(failed)}.")
    click.echo("All agree.")


def _version(name: str) -> str:
    try:
        return f"{name} {metadata.version(name)}"
    except metadata.PackageNotFoundError:
        return f"{name} not installed"
