"""Two processes on loopback share a fit, get one process's answer, and fail together."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxspec as js


def answers(path):
    rng = np.random.default_rng(0)
    x, x_new = rng.random((20_000, 2)), rng.random((50, 2))
    y = np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1]) + 0.3 * rng.normal(size=len(x))
    fit = js.fit(x, y, kernel="exponential", num_neighbors=3, max_draws=20, progress=False)
    fit.save(path)
    prediction = fit.predict(x_new, progress=False)
    return np.array([prediction.mean, prediction.sd])


@pytest.fixture
def start(tmp_path):
    workers = []

    def start(task):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        for rank in "01":
            workers.append(
                subprocess.Popen([sys.executable, __file__, address, rank, task], cwd=tmp_path)
            )
        return workers

    yield start
    for worker in workers:
        worker.kill()


def test_two_processes_agree_with_one_and_one_writes(start, tmp_path):
    workers = start("fit")
    with jax.default_device(jax.devices()[0]):
        expected = answers(tmp_path / "alone.nc")
    assert [worker.wait(250) for worker in workers] == [0, 0]
    for rank in range(2):
        np.testing.assert_allclose(np.load(tmp_path / f"{rank}.npy"), expected, rtol=1e-5)
    assert sorted(path.name for path in tmp_path.glob("*.nc")) == ["0.nc", "alone.nc"]


def test_if_one_is_killed_the_other_fails_and_leaves_nothing(start, tmp_path):
    assert all(worker.wait(250) != 0 for worker in start("die"))
    assert not list(tmp_path.iterdir())


if __name__ == "__main__":
    address, rank, task = sys.argv[1:]
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=10 if task == "die" else 100,
    )
    jax.devices()
    if (task, rank) == ("die", "1"):
        os.kill(os.getpid(), 9)
    np.save(f"{rank}.npy", answers(f"{rank}.nc"))
