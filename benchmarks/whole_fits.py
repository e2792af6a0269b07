"""Whole processes, beside another release of jaxspec and beside GPBoost. Use a quiet machine."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, run_parts
from benchmarks.truths import matern32

LOAD = "import numpy as np; x, y = np.load('data.npz').values()\n"
FIT = LOAD + "import jaxspec as js; fit = js.fit(x, y, progress=False, {})\n"
GPBOOST = LOAD + (
    "import gpboost\n"
    "gpboost.GPModel(gp_coords=x, cov_function='matern_estimate_shape', cov_fct_shape=1.5,"
    " gp_approx='vecchia' if len(y) > 1000 else 'none').fit(y=y, X=np.ones(len(y)))"
)
MAP = """
import re, time
targets = np.random.default_rng(0).random(({}, 2))
start = time.time(); found = fit.predict(targets, progress=False); mean, sd = found.mean, found.sd
seconds = time.time() - start
peak = int(re.search('VmHWM:(.*)kB', open('/proc/self/status').read())[1]) / 1e3
many = fit.predict(targets[:5000], num_draws=256, progress=False)
misses = (mean[:5000] - many.mean) / many.sd, sd[:5000] / many.sd - 1
print(seconds, peak, *np.abs(misses).max(1))
"""


def simulated(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    x = (rng := np.random.default_rng(seed)).random((n, 2))
    matrix = matern32(np.linalg.norm(x[:, None] - x, axis=-1), 0.15) + 0.05 * np.eye(n)
    return x, np.linalg.cholesky(matrix) @ rng.normal(size=n)


def run(code: str, data: tuple, folder: Path, python: str = sys.executable) -> tuple[float, str]:
    """Seconds and output of a new process, whose cache is in `folder`."""
    np.savez(folder / "data.npz", *data)
    start, environment = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": str(folder)}
    output = subprocess.check_output([python, "-c", code], cwd=folder, env=environment, text=True)
    return time.perf_counter() - start, output


def against_release(args: argparse.Namespace) -> list[Row]:
    """`jaxspec map` on Meuse zinc, with an empty cache and then with the one that it filled."""
    rows = []
    for label, python in {"this": sys.executable, "release": args.release}.items():
        row, table = {"version": label}, args.data.resolve() / "meuse.csv"
        (own := args.scratch / label).mkdir()
        for cache in ("empty", "filled"):
            words = [
                "map",
                str(table),
                "--coords",
                "x",
                "y",
                "--value",
                "zinc",
                "-q",
                "-o",
                f"{cache}.tif",
            ]
            row[f"{cache}_s"] = run(
                f"from jaxspec.cli.main import main; main({words})", (), own, python
            )[0]
        rows.append(row)
    return rows


def against_gpboost(args: argparse.Namespace) -> list[Row]:
    rows, code = [], FIT.format("method='laplace'")
    for n in (400, 1000, 2000, 5000):
        run(code, simulated(n - 3, seed=1), args.scratch)
        ours, theirs = (run(each, simulated(n), args.scratch)[0] for each in (code, GPBOOST))
        rows.append({"sites": n, "laplace_s": ours, "gpboost_s": theirs, "ratio": ours / theirs})
    return rows


def million_targets(args: argparse.Namespace) -> list[Row]:
    """The other release predicts a tenth as many: its time is proportional to their number."""
    rows, names = [], ("seconds", "peak_mb", "worst_mean_in_sds", "worst_sd_share")
    for label, python, count in [("this", sys.executable, 10**6), ("release", args.release, 10**5)]:
        output = run(
            FIT.format("method='laplace'") + MAP.format(count), simulated(400), args.scratch, python
        )[1]
        rows.append(
            {"version": label, "targets": count}
            | dict(zip(names, map(float, output.split()), strict=True))
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default=sys.executable, help="a Python with the other release")
    parser.add_argument("--data", type=Path, help="has meuse.csv")
    with tempfile.TemporaryDirectory() as scratch:
        parser.set_defaults(scratch=Path(scratch))
        run_parts("whole_fits", parser, against_release, against_gpboost, million_targets)


if __name__ == "__main__":
    main()
