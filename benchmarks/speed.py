"""Speed and memory beside the peers. Needs the `benchmark` extra; runs unchanged on a GPU."""

import argparse
import importlib
from typing import Any

from benchmarks import likelihood
from benchmarks.harness import Row, in_own_process, run_parts
from benchmarks.truths import simulate


def _call(name: str, *args: Any) -> Row:
    """Imports in the child, so that a contender's clock includes its own start-up."""
    module, function = name.split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), function)(*args)


def likelihoods(args: argparse.Namespace) -> list[Row]:
    return likelihood.run(args.cores)


def users_model(args: argparse.Namespace) -> list[Row]:
    data = simulate("matern", seed=1000)
    return [
        {"whitened": whitened, "adapt_mass_matrix": adapt}
        | in_own_process(_call, "sampling.users_model", data, whitened, adapt)
        for whitened, adapt in [(True, False), (True, True), (False, True)]
    ]


def many_fits(args: argparse.Namespace) -> list[Row]:
    return [in_own_process(_call, "memory.many_fits", 50)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cores", type=int, default=1, help="for one likelihood; a chain has one")
    run_parts("speed", parser, likelihoods, users_model, many_fits)


if __name__ == "__main__":
    main()
