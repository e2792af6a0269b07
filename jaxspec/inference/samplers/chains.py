"""Running Markov chains until they have converged."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Records
from jaxspec.numerics.convergence import Convergence

# Iterations in one compiled call. Progress, interrupts and adaptation happen between calls.
BLOCK = 25
# Fewer draws than this give a poor estimate of R-hat, and of a posterior's tails.
_MIN_DRAWS = 250


class Chains(NamedTuple):
    """What a sampler returns: parameters, its own records of each draw, and figures of merit."""

    draws: Records
    statistics: Records
    diagnostics: dict[str, float]
    # The method that made them, if the one asked for handed over.
    taken_over_by: str | None = None


def join(blocks: Sequence[Records]) -> Records:
    return {name: np.concatenate([block[name] for block in blocks], 1) for name in blocks[0]}


def sample_until_converged(
    draw: Callable[[], tuple[Records, Records]],
    bar: tqdm,
    max_draws: int,
) -> Chains:
    """Call `draw` for blocks of (parameters, sampler statistics), up to `max_draws` a chain."""
    blocks, count, goal = [], 0, min(_MIN_DRAWS, max_draws)
    bar.reset(total=goal)
    bar.set_description("Sampling")
    while True:
        while count < goal:
            blocks.append(draw())
            size = next(iter(blocks[-1][0].values())).shape[1]
            bar.update(min(size, goal - count))
            count += size
        goal = min(count, max_draws)
        draws, statistics = (
            {name: values[:, :goal] for name, values in join(part).items()}
            for part in zip(*blocks, strict=True)
        )
        convergence = Convergence.of(draws)
        bar.set_postfix_str(str(convergence))
        if convergence.reached or goal == max_draws:
            diagnostics = convergence._asdict()
            if "diverging" in statistics:
                diagnostics["divergences"] = int(statistics["diverging"].sum())
            return Chains(draws, statistics, diagnostics)
        bar.total = goal = min(count + BLOCK * max(2, count // (8 * BLOCK)), max_draws)
