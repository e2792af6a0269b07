"""An index of Pacific cod: a lasting field, a field for each year and a smooth, under a Tweedie.

It is set beside sdmTMB's published index, a basis twice as fine, and surveys with a known truth.
"""

import argparse
import os
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import jaxspec as js
from benchmarks.harness import Row, in_own_process, kept, run_parts
from jaxspec.inference import routes

CELL_AREA = 4.0
# Of the simulated surveys. The first length is the one that the real tows give, in km.
LENGTHS, LASTING_SD, YEARLY_SD, DISPERSION, POWER = np.geomspace(7.5, 20, 10), 1.6, 1.1, 9.0, 1.4


def tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tows, and each cell of the grid in each year."""
    tows, grid = pd.read_csv(folder / "pcod.csv"), pd.read_csv(folder / "qcs_grid.csv")
    cells = tows[["year"]].drop_duplicates().merge(grid[["X", "Y", "depth"]], how="cross")
    return tuple(each.assign(log_depth=np.log(each["depth"])) for each in (tows, cells))


def analysed(tows: pd.DataFrame, cells: pd.DataFrame, kernel: str, level: float = 0.95) -> Row:
    start, basis = time.process_time(), js.SplineBasis.from_locations(tows[["X", "Y"]], 12)

    def model(data: pd.DataFrame, density: np.ndarray | None = None) -> None:
        lasting, yearly, depth = numpyro.sample("sd", dist.HalfNormal(np.full(3, 2.0))) ** 2
        if kernel == "spline":
            field = js.SpectralKernel(js.sample_spectrum("spectrum", basis, 2), 2)
        else:
            field = js.Matern(1.0, numpyro.sample("length", dist.LogNormal(np.log(20), 1.0)))
        terms = js.Terms(
            lasting=(lasting * field).on("X", "Y"),
            yearly=field.on("X", "Y") * js.Nugget(yearly).on("year"),
            depth=js.Matern(2.5, 0.8, depth).on("log_depth"),
            year=js.Nugget(25.0).on("year"),
        )
        dispersion = numpyro.sample("dispersion", dist.LogNormal(2.0, 1.0))
        catch = js.observations.Tweedie(
            dispersion, numpyro.sample("power", dist.Uniform(1.05, 1.95))
        )
        numpyro.sample(
            "density", js.ObservedProcess(js.GaussianProcess(terms, data), catch), obs=density
        )

    posterior = js.sample(model, tows[[*cells]], tows["density"].to_numpy(), progress=False)
    index = posterior.total("density", cells, CELL_AREA, "year", level, progress=False)
    return index.to_dict("list") | {
        "seconds": time.process_time() - start,
        "converged": posterior.converged,
        "cycles": posterior._fitted.chains.plan["density"]["cycles"],
        "medians": {k: np.median(v, (0, 1)) for k, v in posterior.draws.items()},
    }


def real(folder: Path, kernel: str, cycles: list[int] | None = None) -> Row:
    """From an empty cache. `cycles` replace the first guess at the resolution."""
    os.environ["JAXSPEC_CACHE"] = "off"
    if cycles is None:
        return analysed(*tables(folder), kernel)
    plan = {"density": {"cycles": cycles}}
    with patch.object(routes, "_first_route", lambda own, _: routes.Route.of(own, plan)):
        return analysed(*tables(folder), kernel)


def published(args: argparse.Namespace) -> list[Row]:
    theirs, rows = pd.read_csv(args.data / "pcod_published_index.csv"), []
    for kernel in args.kernels:
        own = kept(f"index/{kernel}", in_own_process, real, args.data, kernel)
        inside = pd.Series(own["median"]).between(theirs["lwr"], theirs["upr"]).sum()
        shown = {k: own[k] for k in ("seconds", "converged", "cycles", "peak_mb")}
        rows.append({"kernel": kernel, "medians_inside": inside} | shown)
    return rows


def doubled(args: argparse.Namespace) -> list[Row]:
    own = kept("index/matern", in_own_process, real, args.data, "matern")
    cycles = [2 * each for each in own["cycles"]]
    finer = kept("index/doubled", in_own_process, real, args.data, "matern", cycles)
    moves = np.divide(finer["median"], own["median"]) - 1
    return [{"least_move": moves.min(), "most_move": moves.max(), "converged": finer["converged"]}]


def simulated(folder: Path, seed: int) -> Row:
    """The fields are exact, and each catch is a Poisson number of gamma amounts."""
    (tows, cells), rng = tables(folder), np.random.default_rng(seed)
    both = pd.concat([tows[[*cells]], cells], ignore_index=True)
    sites, site = np.unique(both[["X", "Y"]], axis=0, return_inverse=True)
    lags, year = np.linspace(1e-9, 50, 50_000), both["year"].factorize()[0]
    matrix = np.interp(cdist(sites, sites) * 2**0.5 / LENGTHS[seed], lags, lags * special.k1(lags))
    fields = np.linalg.cholesky(matrix) @ rng.normal(size=(len(sites), year.max() + 2))
    f = LASTING_SD * fields[site, -1] + YEARLY_SD * fields[site, year]
    f += rng.normal(2.5, 0.5, year.max() + 1)[year] - 4 * (both["log_depth"] - 4.9) ** 2
    truth = np.bincount(year[len(tows) :], CELL_AREA * np.exp(f[len(tows) :]))
    mean = np.exp(f[: len(tows)])
    count = rng.poisson(mean ** (2 - POWER) / (DISPERSION * (2 - POWER)))
    scale = DISPERSION * (POWER - 1) * mean ** (POWER - 1)
    tows["density"] = rng.gamma(count * (2 - POWER) / (POWER - 1), scale)
    return analysed(tows, cells, "matern", 0.9) | {"truth": truth}


def coverage(args: argparse.Namespace) -> list[Row]:
    seeds = range(len(LENGTHS))
    fits = [kept(f"index/simulated_{k}", in_own_process, simulated, args.data, k) for k in seeds]
    lower, truth, upper = (np.array([v[k] for v in fits]) for k in ("lower", "truth", "upper"))
    shares = {"truth_below": np.mean(truth < lower), "truth_above": np.mean(truth > upper)}
    return [
        {"converged": sum(v["converged"] for v in fits), "covered": 1 - sum(shares.values())}
        | shares
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="see README.md")
    parser.add_argument("--kernels", nargs="+", default=["matern", "spline"])
    run_parts("index", parser, published, doubled, coverage)
