"""The one place that knows the device: how wide work should be, where, and in how much memory.

On a CPU, Vecchia's regressions go in tiles that stay in cache, prediction takes one neighbourhood
at a time, and chains and proposals loop on each core. The memory is the machine's, or a
container's limit. On an accelerator, the regressions go in chunks of 8 million covariances, the
neighbourhoods in one batch, and chains and proposals in one vectorised batch, as large as the
device's memory allows.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# With fewer rows than this, the devices would wait for each other longer than they work.
_LEAST_SHARED = 10_000


class Plan(NamedTuple):
    """Sizes are in matrix entries.

    Attributes:
        is_wide: Whether batches are vectorised, or are loops on threads.
        chunk: Covariances that are evaluated together.
        tile: Those that are eliminated together.
    """

    is_wide: bool
    chunk: int
    tile: int


# A CPU wants chunks that repay building a kernel's table, and tiles that stay in its cache.
# An accelerator wants few launches: a chunk's gradient takes about half a gigabyte.
PLANS = {"cpu": Plan(False, 2**18, 2**15), "accelerator": Plan(True, 2**23, 2**25)}

# JAX's caches know of these, so a change of either compiles anew.
forced_plan, sharing = jax.make_user_context(None), jax.make_user_context(False)


def _chosen_device() -> Any:
    return jax.default_device.value


def default_device() -> Any:
    chosen = _chosen_device()
    is_device = chosen is not None and not isinstance(chosen, str)
    return chosen if is_device else jax.local_devices(backend=chosen)[0]


def plan_name() -> str:
    """`forced_plan`, or else JAXSPEC_PLAN, or else what suits the default device."""
    name = forced_plan.value or os.environ.get("JAXSPEC_PLAN")
    if name and name not in PLANS:
        raise ValueError(f"JAXSPEC_PLAN must be one of {list(PLANS)}, but it is {name!r}.")
    return name or ("cpu" if default_device().platform == "cpu" else "accelerator")


def plan() -> Plan:
    return PLANS[plan_name()]


def devices_for(rows: int) -> tuple[Any, ...]:
    """Those to share this much work between, inside `sharing`, unless the user has chosen one."""
    is_free = sharing.value and _chosen_device() is None
    return (
        tuple(jax.devices()) if is_free and rows >= _LEAST_SHARED and jax.device_count() > 1 else ()
    )


def carried(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` in float64, with this thread's device and plan, which others do not inherit."""
    device, name = _chosen_device(), forced_plan.value

    def call(*args: Any) -> Any:
        with jax.enable_x64(True), jax.default_device(device), forced_plan(name):
            return function(*args)

    return call


def host_memory() -> int:
    """In bytes: the machine's, or a container's or a batch job's limit if that is lower."""
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def device_memory() -> int:
    return (default_device().memory_stats() or {}).get("bytes_limit") or host_memory()


def _cgroup_limits() -> Iterator[int]:
    """Those of this process's control group and of all above it, under either version."""
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            group, file = (
                Path(name.lstrip("/")),
                "memory.limit_in_bytes" if controllers else "memory.max",
            )
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):
                    yield int((_CGROUPS / controllers / folder / file).read_text())


def check_memory(subject: str, floats: int, remedy: str, on_device: bool = False) -> None:
    """Refuse work that needs more float64 numbers than can be held."""
    if (needed := 8 * floats) > (limit := device_memory() if on_device else host_memory()):
        raise MemoryError(
            f"{subject} needs about {needed / 1e9:,.1f} GB, and {limit / 1e9:,.1f} GB are "
            f"available in all. {remedy}"
        )
