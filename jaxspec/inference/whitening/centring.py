"""Whitening for a model with fields in a basis, whose weights are too many for a surrogate.

The log-likelihood is taken to be quadratic in the waves' amplitudes, which are their scales times
their weights. Given the other parameters, the weights are then normal. The strongest waves get that
normal whole, and each of the rest is centred, given those, by how much the data say of it alone.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from numpyro.distributions.transforms import biject_to
from scipy import ndimage, optimize

from jaxspec.arrays.types import Draw, Indices, Matrix, Points, Records, Scalar, Vector
from jaxspec.inference.sites import (
    Block,
    Model,
    is_latent,
    log_density,
    log_joint,
    parameters,
    run,
    run_at,
    sample_sites,
)
from jaxspec.inference.whitening.coordinates import middle_of_prior
from jaxspec.numerics.ascent import LONGEST_STEP
from jaxspec.priors.field import Weights
from jaxspec.runtime.batches import map_rows
from jaxspec.runtime.programs import program

# The most waves that are whitened together. Each gradient factorises a matrix of that order.
_MOST_JOINT = 144
# For the other waves' precisions: random probes, and neighbours in size that are averaged.
_PROBES, _NEIGHBORS = 8, 32
_DIFFERENCE, _TOLERANCE, _MAX_ROUNDS, _MAX_STEPS = 1e-5, 1.0, 10, 40


class Layout(eqx.Module):
    """A point is the other parameters, unconstrained, and then the amplitudes."""

    others: Block = eqx.field(static=True)
    weights: Block = eqx.field(static=True)

    def scales(self, model: Model, others: Vector) -> Vector:
        trace = run_at(model, self.values(others, jnp.zeros(self.weights.size)))
        return self.weights.join({name: trace[name]["fn"].scales for name in self.weights.names})

    def values(self, others: Vector, weights: Vector) -> Draw:
        return self.others.split(others) | self.weights.split(weights)


def _start(model: Model) -> tuple[Draw, list[str]]:
    latent = {k: v for k, v in run(model, middle_of_prior).items() if is_latent(v)}
    start = {
        name: biject_to(site["fn"].support).inv(site["value"]) for name, site in latent.items()
    }
    return start, [name for name, site in latent.items() if isinstance(site["fn"], Weights)]


_compiled_start = program(_start)


def has_fields(model: Model) -> bool:
    found = []
    jax.eval_shape(lambda: found.extend(_start(model)[1]))
    return bool(found)


def _gradient(model: Model, layout: Layout, point: Vector) -> tuple[Vector, Vector]:
    """That of the log density without the weights' prior; and the scales."""

    def function(point: Vector) -> tuple[Scalar, Vector]:
        others, amplitudes = jnp.split(point, [layout.others.size])
        values = layout.values(others, amplitudes / (scales := layout.scales(model, others)))
        names = set(sample_sites(trace := run_at(model, values))) - set(layout.weights.names)
        return log_density(trace, values, sorted(names)), scales

    return jax.grad(function, has_aux=True)(point)


class Centring(eqx.Module):
    """It is expanded at `others` and `amplitudes`, where the log-likelihood has this `slope`."""

    model: Model
    layout: Layout
    others: Vector
    root: Matrix
    amplitudes: Vector
    slope: Vector
    # Of the log-likelihood, negated: its second derivatives in each amplitude alone, among the
    # `joint` ones, and across from the other parameters and those to all.
    precisions: Vector
    # The first of those, along the combinations of waves that the data see. It moves the means.
    informed: Vector
    joint: Indices
    curvature: Matrix
    cross: Matrix

    @classmethod
    def of(cls, model: Model, rng: np.random.Generator) -> "Centring":
        """Expand the likelihood and climb in the coordinates that it gives, in turn."""
        start, names = _compiled_start(model)
        layout = Layout(
            Block.of(start, (k for k in start if k not in names)), Block.of(start, names)
        )
        point = np.append(layout.others.join(start), np.zeros(layout.weights.size))
        for _ in range(_MAX_ROUNDS):
            found = cls._expanded(model, layout, point, rng)

            def loss(white: Vector, found: Centring = found) -> tuple[float, Vector]:
                value, gradient, _ = _climbing(found, white)
                is_finite = np.isfinite(value) and np.isfinite(gradient).all()
                return (-value, -gradient) if is_finite else (1e30, 0 * white)

            if (before := loss(0 * point)[0]) == 1e30:
                raise ValueError(
                    "The model's log density is not finite at the middle of its prior."
                )
            best = optimize.minimize(
                loss, 0 * point, jac=True, method="L-BFGS-B", options={"maxiter": _MAX_STEPS}
            )
            if before - best.fun < _TOLERANCE:
                break
            point = _climbing(found, best.x)[2]
        return found

    @classmethod
    def _expanded(
        cls, model: Model, layout: Layout, point: Vector, rng: np.random.Generator
    ) -> "Centring":
        (gradient,), (scales,) = map_rows(_gradient, (model, layout), point[None])
        (others, amplitudes), size = np.split(point, [layout.others.size]), layout.others.size

        def bends(directions: Matrix, step: float) -> Matrix:
            moved = map_rows(_gradient, (model, layout), point + step * directions)[0]
            return np.nan_to_num((gradient - moved)[:, size:] / step)

        probes, step = rng.choice([-1.0, 1.0], (_PROBES, len(point))), _DIFFERENCE * scales.max()
        probes[:, :size] = 0
        bent = bends(probes, step)
        precisions, squares = (
            np.abs(_smoothed(layout.weights, (bent * v).mean(0), scales))
            for v in (probes[:, size:], bent)
        )
        informed = squares / (precisions + 1e-300)
        joint = np.argsort(-precisions * scales**2)[:_MOST_JOINT]
        by_joint = bends(1.0 * (np.arange(len(point)) == size + joint[:, None]), step)
        cross = np.vstack([bends(np.eye(size + 1, len(point)), _DIFFERENCE)[:size], by_joint])
        curvature = by_joint[:, joint]
        # At the mode the prior balances the slope. Taking it so makes this point the centre.
        slope = amplitudes / scales**2
        found = cls(
            model,
            layout,
            others,
            np.eye(size),
            amplitudes,
            slope,
            precisions,
            informed,
            joint,
            _absolute(curvature),
            cross,
        )
        moves = _DIFFERENCE * np.eye(size + 1, len(point), -1)
        gradients = np.array([_climbing(found, white)[1][:size] for white in moves])
        precision = _absolute(np.nan_to_num(gradients[0] - gradients[1:]) / _DIFFERENCE)
        precision += np.eye(size) / LONGEST_STEP**2
        return replace(found, root=np.linalg.inv(np.linalg.cholesky(precision)).T)

    @property
    def size(self) -> int:
        return len(self.others) + len(self.amplitudes)

    @property
    def num_adapted(self) -> int:
        """The first coordinates, whose shape a sampler may improve on."""
        return len(self.others)

    def of_model(self, model: Model) -> "Centring":
        return replace(self, model=model)

    def __call__(self, white: Vector) -> tuple[Draw, Scalar]:
        """Every site's unconstrained value, and the log Jacobian."""
        first, white = jnp.split(white, [len(self.others)])
        scales = self.layout.scales(self.model, others := self.others + self.root @ first)
        j, moved = self.joint, others - self.others
        own, centre = scales[j], jnp.asarray(self.amplitudes)[j]
        root = jnp.linalg.cholesky(jnp.eye(len(j)) + jnp.outer(own, own) * self.curvature)
        pull = (self.slope - moved @ self.cross[: len(moved)])[j] + self.curvature @ centre
        pull = solve_triangular(root, own * pull, lower=True)
        joint = solve_triangular(root, pull + white[j], lower=True, trans="T")

        slope = self.slope - jnp.append(moved, own * joint - centre) @ self.cross
        totals = 1 + self.precisions * scales**2
        weights = (
            scales * (slope + self.informed * self.amplitudes) / (1 + self.informed * scales**2)
        )
        weights = (weights + white / totals**0.5).at[j].set(joint)
        log_jacobian = -jnp.log(jnp.sqrt(totals).at[j].set(root.diagonal())).sum()
        return self.layout.values(others, weights), log_jacobian

    def log_posterior(self, model: Model, white: Vector) -> Scalar:
        values, log_jacobian = self(white)
        return log_joint(model, values) + log_jacobian

    def constrain(self, white: Points) -> Records:
        """The latent and deterministic sites at white coordinates of shape `(..., size)`."""
        draws = map_rows(_parameters, (self,), white.reshape(-1, self.size))
        return {name: v.reshape(white.shape[:-1] + v.shape[1:]) for name, v in draws.items()}


def _parameters(centring: Centring, white: Vector) -> Draw:
    return parameters(run_at(centring.model, centring(white)[0]))


@program
def _climbing(centring: Centring, white: Vector) -> tuple[Any, ...]:
    """The log density, its gradient, and the point."""
    layout, model, values = centring.layout, centring.model, centring(white)[0]
    others = layout.others.join(values)
    point = jnp.append(others, layout.scales(model, others) * layout.weights.join(values))
    return *jax.value_and_grad(lambda white: centring.log_posterior(model, white))(white), point


def _smoothed(block: Block, values: Vector, scales: Vector) -> Vector:
    """Averages over the waves of one field that are alike in size."""
    parts = {}
    for name, own in block.split(values).items():
        order = np.argsort(block.split(scales)[name], axis=-1)
        smooth = ndimage.uniform_filter1d(np.take_along_axis(own, order, -1), _NEIGHBORS)
        parts[name] = np.take_along_axis(smooth, np.argsort(order, axis=-1), -1)
    return block.join(parts)


def _absolute(matrix: Matrix) -> Matrix:
    eigenvalues, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return axes * np.abs(eigenvalues) @ axes.T
