"""What the benchmarks share: fresh processes, timing, tables and result files."""

import argparse
import json
import math
import multiprocessing
import os
import platform
import resource
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from jaxspec.io.atomic import replacing

OUTPUT = Path(__file__).parent / "output"

Row = dict[str, Any]
Part = Callable[[argparse.Namespace], list[Row]]


def _measured(limit: float, function: Callable[..., Row], *args: Any) -> Row:
    signal.alarm(math.ceil(limit))
    row = function(*args)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return row | {"peak_mb": peak / (1e6 if sys.platform == "darwin" else 1e3)}


def in_own_process(function: Callable[..., Row], *args: Any, limit: float = 0) -> Row:
    """The row that `function` returns in a new process, with `peak_mb` and `process_s` added.

    If it is stopped at a `limit` in seconds, the row says only that.
    """
    start = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            row = pool.submit(_measured, limit, function, *args).result()
        except BrokenExecutor:
            if not 0 < limit < time.perf_counter() - start:
                raise
            row = {"stopped_unfinished": True}
        return row | {"process_s": time.perf_counter() - start}


def time_calls(call: Callable[[], Any], repeats: int) -> Row:
    """Seconds for the first call, which compiles, and the median and quartiles of later ones.

    `call` must wait for its result.
    """
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    low, median, high = np.quantile(times[1:], [0.25, 0.5, 0.75])
    return {"first_s": times[0], "median_s": median, "q25_s": low, "q75_s": high}


def print_table(rows: list[Row]) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[row.get(name, "") for name in columns] for row in rows]
    for line in lines:
        cells = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in line]
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def save_json(name: str, results: Any) -> None:
    """Write `benchmarks/output/{name}.json`, with a note of the machine."""
    path = OUTPUT / f"{name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    machine = {"platform": platform.platform(), "cores": os.cpu_count(), "python": sys.version}
    with replacing(path) as scratch:
        text = json.dumps({"machine": machine, "results": results}, indent=1, default=_plain)
        scratch.write_text(text)


def kept(name: str, function: Callable[..., Row], *args: Any, **options: Any) -> Row:
    """The row that was saved under `name`, or else that of the call, so that a study can resume.

    Delete `benchmarks/output` to start afresh.
    """
    if not (path := OUTPUT / f"{name}.json").exists():
        save_json(name, function(*args, **options))
    return json.loads(path.read_text())["results"]


def run_parts(label: str, parser: argparse.ArgumentParser, *parts: Part) -> None:
    """Print and save the table of each part that `--only` names, or else of all."""
    by_name = {part.__name__: part for part in parts}
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    args = parser.parse_args()
    for name in args.only:
        print(f"## {name}\n", flush=True)
        print_table(rows := by_name[name](args))
        save_json(f"{label}_{name}", rows)


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist()
