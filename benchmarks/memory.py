"""Memory and compilation over many fits."""

import warnings

import jax
import numpy as np
import psutil

import jaxspec as js
from benchmarks.harness import Row


def many_fits(count: int) -> Row:
    """Short fits to different data of one shape."""
    warnings.simplefilter("ignore", js.ConvergenceWarning)
    events, resident, compiled = [], [], []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for seed in range(count):
        rng = np.random.default_rng(seed)
        x = rng.random((40, 2)) * (1 + seed)
        y = np.sin(5 * x[:, 0] / (1 + seed)) + 0.3 * rng.normal(size=40)
        js.fit(x, y, num_chains=2, max_draws=25, progress=False).predict(x, num_draws=4)
        resident.append(psutil.Process().memory_info().rss / 1e6)
        compiled.append(sum("backend_compile" in name for name in events))
    return {
        "fits": count,
        "compilations_in_first": compiled[0],
        "compilations_later": compiled[-1] - compiled[0],
        **{f"mb_after_{i}": resident[i - 1] for i in (2, count // 2, count)},
    }
