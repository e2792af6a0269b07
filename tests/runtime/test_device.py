"""The accelerator's plan, forced on a CPU and lowered for CUDA; and limits on memory."""

import re
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from jax.extend import core
from numpy.testing import assert_allclose

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.runtime import device
from jaxspec.runtime.threads import map_in_threads
from jaxspec.workflow import checkup

RNG, BASIS = np.random.default_rng(0), js.SplineBasis(0.0, 4.0, 6)
X, Y, BETA = RNG.random((40, 2)), 1.0 * RNG.poisson(3, 40), np.array([0.0, 2, 5, 4, 3, 1])
BOTH, SOLVER = np.column_stack([X, np.arange(40) % 2]), js.Vecchia(X, 5)


def spline(beta):
    return js.SpectralKernel(js.SplineSpectrum(BASIS, beta), 2)


def process(kernel, x=X, solver=None):
    return js.GaussianProcess(kernel, x, 1.0, 0.1, solver)


MODELS = {
    "dense": lambda b: process(spline(b)),
    "monte carlo": lambda b: process(
        js.MonteCarloKernel(spline(b).spectrum, 2, jax.random.key(0), 64)
    ),
    "vecchia": lambda b: process(spline(b), solver=SOLVER),
    "latent": lambda b: js.ObservedProcess(process(spline(b)), js.observations.Poisson()),
    "directional": lambda b: process(
        js.Directional(spline(b), np.outer([1, -1], [0.2, 0, 0, -0.2]).reshape(2, 2, 2))
    ),
    "several": lambda b: process(js.Coregional(spline(b), [np.eye(2), np.ones((2, 2))]), BOTH),
}


def answers(name, beta):
    new = (BOTH if name == "several" else X)[:3] * 0.9 // 0.01 / 100
    prediction = MODELS[name](beta).predict(Y, new)
    return (
        *jax.value_and_grad(lambda b: MODELS[name](b).log_prob(Y))(beta),
        prediction.mean,
        prediction.variance,
    )


@pytest.mark.parametrize("name", MODELS)
def test_it_lowers_for_cuda_with_no_call_to_the_host(name):
    with device.forced_plan("accelerator"):
        lowered = (
            jax.jit(lambda b: answers(name, b)).trace(BETA).lower(lowering_platforms=("cuda",))
        )
    calls = set(re.findall(r"custom_call @(\w+)", lowered.as_text()))
    assert not [call for call in calls if re.search("callback|lapack|jaxspec", call)]


@pytest.mark.parametrize("name", ["vecchia", "latent"])
def test_both_plans_give_the_same(name):
    found = {}
    for plan in device.PLANS:
        with device.forced_plan(plan):
            found[plan] = np.hstack(jax.jit(lambda b: answers(name, b))(BETA))
    assert_allclose(found["accelerator"], found["cpu"], rtol=1e-9, atol=1e-9)


def serial_steps(jaxpr):
    """The iterations of all its loops. Each has a fixed length, or this would not count them."""
    total = 0
    for equation in jaxpr.eqns:
        assert equation.primitive.name != "while"
        inner = sum(map(serial_steps, core.jaxprs_in_params(equation.params)))
        total += (
            equation.params["length"] * (1 + inner) if equation.primitive.name == "scan" else inner
        )
    return total


def test_a_large_vecchia_gradient_has_few_serial_steps():
    def gradient(solver, y):
        return jax.grad(lambda b: process(spline(b), solver.x, solver).log_prob(y))(BETA)

    small = js.Vecchia(X, 20)
    large = jax.tree.map(
        lambda v: jax.ShapeDtypeStruct((100_000, *v.shape[1:]), v.dtype) if len(v) == 40 else v,
        (small, Y),
    )
    steps = {}
    for plan in device.PLANS:
        with device.forced_plan(plan):
            steps[plan] = serial_steps(jax.make_jaxpr(gradient)(*large).jaxpr)
    assert steps["accelerator"] <= 300 < 10_000 < steps["cpu"]


def test_a_fit_converges_under_the_accelerators_plan(monkeypatch):
    monkeypatch.setenv("JAXSPEC_PLAN", "accelerator")
    fit = js.fit(X, np.sin(4 * X[:, 0]) + 0.1 * Y, kernel="exponential", progress=False)
    assert fit.converged
    assert_allclose(fit.predict(X[:9]).mean, np.sin(4 * X[:9, 0]) + 0.3, atol=0.4)


def test_threads_keep_the_default_device_and_the_plan(threaded):
    second, seen = jax.devices("cpu")[1], []
    with jax.default_device(second), device.forced_plan("cpu"):
        map_in_threads(
            lambda _: seen.append((jnp.zeros(1).device, device.forced_plan.value)), range(2)
        )
    assert seen == [(second, "cpu")] * 2


@pytest.mark.parametrize(
    ("own", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")],
)
def test_a_containers_limit_refuses_before_allocating(own, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"3:cpu:/other\n{own}\n")
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("500000000\n")
    monkeypatch.setattr(device, "_CGROUPS", tmp_path)
    monkeypatch.setattr(device, "_OWN_CGROUPS", tmp_path / "own")
    tracemalloc.start()
    with pytest.raises(MemoryError, match=r"1\.2 GB, and 0\.5 GB"):
        js.fit(x := np.arange(5000.0), np.sin(x), solver="dense")
    assert tracemalloc.get_traced_memory()[1] < 5e7
    tracemalloc.stop()


def test_the_doctor_passes_and_can_fail(monkeypatch):
    monkeypatch.setattr(checkup, "SOLVERS", {"dense": checkup.SOLVERS["dense"]})
    result = CliRunner().invoke(main, "doctor --sites 64")
    assert result.exit_code == 0 and "All agree" in result.stdout and "Cache: " in result.stdout
    monkeypatch.setattr(
        checkup, "checks", lambda sites: [checkup.Check("grid", sites, np.nan, 1, 1)]
    )
    assert "differ from the CPU's: grid" in CliRunner().invoke(main, "doctor").stderr
