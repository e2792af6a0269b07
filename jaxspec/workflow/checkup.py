"""Each solver on the default device, beside the CPU."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspec.arrays.types import Locations, Vector
from jaxspec.kernels.base import Kernel
from jaxspec.kernels.compact import Wendland
from jaxspec.kernels.spectral import SpectralKernel
from jaxspec.process.gaussian_process import GaussianProcess
from jaxspec.runtime import device
from jaxspec.solvers.base import Solver
from jaxspec.solvers.dense import Dense
from jaxspec.solvers.grid import Grid
from jaxspec.solvers.sparse import Sparse
from jaxspec.solvers.vecchia import Vecchia
from jaxspec.spectrum.basis import SplineBasis
from jaxspec.spectrum.distribution import SplineSpectrum

# Relative to the largest number. Conjugate gradients stop at 1e-8.
TOLERANCE = 1e-6
_TAPER, _MOST_DENSE = 4, 2000
SOLVERS: dict[str, Callable[[Locations], Solver]] = {
    "dense": lambda x: Dense(),
    "vecchia": Vecchia,
    "grid": Grid,
    "sparse": lambda x: Sparse(x, _TAPER),
}


class Check(NamedTuple):
    """Seconds are for a likelihood, its gradient and a prediction, once compiled."""

    solver: str
    sites: int
    difference: float
    device_seconds: float
    cpu_seconds: float


def checks(sites: int) -> Iterator[Check]:
    for name, build in SOLVERS.items():
        side = int(min(sites, _MOST_DENSE if name == "dense" else sites) ** 0.5)
        x = np.indices((side, side)).reshape(2, -1).T.astype(float)
        with jax.enable_x64(True):
            found, seconds = _run(solver := build(x), x)
            with jax.default_device(jax.local_devices(backend="cpu")[0]), device.forced_plan("cpu"):
                expected, cpu_seconds = _run(solver, x)
        difference = max(
            np.abs(a - b).max() / np.abs(b).max() for a, b in zip(found, expected, strict=True)
        )
        yield Check(name, len(x), difference, seconds, cpu_seconds)


def _run(solver: Solver, x: Locations) -> tuple[list[np.ndarray], float]:
    y, basis = np.sin(x[:, 0] / 3) + np.cos(x[:, 1]), SplineBasis(-3.0, 1.0, 8)
    targets = solver.targets(x[:: len(x) // 16] + 1)

    def process(beta: Vector, solver: Solver) -> GaussianProcess:
        kernel: Kernel = SpectralKernel(SplineSpectrum(basis, beta), 2)
        kernel = kernel * Wendland(1, _TAPER) if isinstance(solver, Sparse) else kernel
        return GaussianProcess(kernel, x, noise=0.1, solver=solver)

    @jax.jit
    def answers(beta: Vector) -> Any:
        value_and_gradient = jax.value_and_grad(lambda beta: process(beta, solver).log_prob(y))(
            beta
        )
        return *value_and_gradient, *process(beta, solver)._field.predict(y, targets)

    answers(beta := -np.abs(basis.knots + 1))[0].block_until_ready()
    start = time.perf_counter()
    return list(jax.device_get(answers(beta))), time.perf_counter() - start
