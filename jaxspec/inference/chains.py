"""Running Markov chains until they have converged."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jaxspec.arrays.types import Records
from jaxspec.numerics.convergence import Convergence
from jaxspec.runtime.batches import take

# Iterations in one compiled call. Progress, interrupts and adaptation happen between calls.
BLOCK = 25
# Fewer draws than this give a poor estimate of R-hat, and of a posterior's tails.
_MIN_DRAWS = 150
_SMALL = 64


class Chains(NamedTuple):
    """What a sampler returns: parameters, its own records of each draw, and figures of merit."""

    draws: Records
    statistics: Records
    diagnostics: dict[str, float]
    # The `Route.plan` by which they were made, and the weights of its bases at some of the draws.
    plan: Mapping[str, Any] = {}
    weights: Mapping[str, np.ndarray] = {}
    # That of the first file that held them, which decides how solvers approximate.
    format: int = 4


def join(blocks: Sequence[Records]) -> Records:
    return {name: np.concatenate([block[name] for block in blocks], 1) for name in blocks[0]}


def sample_until_converged(
    draw: Callable[[int], tuple[Records, Records]], bar: tqdm, max_draws: int
) -> Chains:
    """`draw(count)` gives at least that many more draws, and the sampler's statistics of them."""
    blocks: list[Any] = []
    count, goal = 0, min(_MIN_DRAWS, max_draws)
    bar.reset(total=goal)
    bar.set_description("Sampling")
    while True:
        while count < goal:
            blocks.append(draw(size := min(BLOCK, goal - count)))
            blocks[-1] = take(blocks[-1], np.s_[:, :size])
            bar.update(size)
            count += size
        blocks = [tuple(map(join, zip(*blocks, strict=True)))]
        draws, statistics = blocks[0]
        # Large sites are slow to judge and quick to mix, so they wait for the others.
        small = {name: values for name, values in draws.items() if values[0, 0].size <= _SMALL}
        convergence = Convergence.of(small or draws)
        if 0 < len(small) < len(draws) and (convergence.reached or goal == max_draws):
            convergence = Convergence.of(draws)
        bar.set_postfix_str(str(convergence))
        if convergence.reached or goal == max_draws:
            diagnostics = convergence._asdict()
            if "diverging" in statistics:
                diagnostics["divergences"] = int(statistics["diverging"].sum())
            return Chains(draws, statistics, diagnostics)
        bar.total = goal = min(count + BLOCK * max(1, count // (8 * BLOCK)), max_draws)
