"""Why `gp.fit` has its own Newton method: it against optax's L-BFGS on `gp.log_likelihood`.

L-BFGS takes as many starts as a first fit does, stops at the same gain, and has no bounds to keep.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from threadpoolctl import threadpool_limits

from jesloo import gp
from jesloo.problems import PROBLEMS

SIZES = {"paper": 20, "hartmann6": 60, "borehole": 80}
FITS, STARTS = 20, 6
NEGLIGIBLE_GAIN = 1e-2
MOST_ITERATIONS = 60


def objective(x, y, params):
    return gp.log_likelihood(x, y, params, restricted="constant") + gp.log_prior(params)


def newton(x, y, starts):
    return objective(x, y, gp.fit(x, y))


def lbfgs(x, y, starts):
    optimiser = optax.lbfgs()

    def loss(at):
        return -objective(x, y, gp.Hyperparameters(jnp.exp(at[:-1]), jnp.exp(at[-1]) * y.var()))

    def iterate(carry):
        at, state, _ = carry
        now, gradient = optax.value_and_grad_from_state(loss)(at, state=state)
        move, state = optimiser.update(gradient, state, at, value=now, grad=gradient, value_fn=loss)
        return at + move, state, now - optax.tree.get(state, "value")

    def unfinished(carry):
        return (carry[2] > NEGLIGIBLE_GAIN) & (optax.tree.get(carry[1], "count") < MOST_ITERATIONS)

    def search(start):
        first = (jnp.append(start, 0), optimiser.init(jnp.append(start, 0)), jnp.inf)
        return -optax.tree.get(jax.lax.while_loop(unfinished, iterate, first)[1], "value")

    return jnp.nanmax(jax.lax.map(search, starts))


def main() -> None:
    for name, size in SIZES.items():
        problem, rng = PROBLEMS[name], np.random.default_rng(0)
        xs = rng.random((FITS, size, problem.dimension))
        ys = np.array(jax.jit(jax.vmap(jax.vmap(problem.simulators[-1])))(xs))
        starts = rng.uniform(-1.5, 1.5, (FITS, STARTS, problem.dimension))
        starts += np.log(np.sqrt(problem.dimension) / 2)
        values = []
        for method in (newton, lbfgs):
            begun = time.perf_counter()
            program = jax.jit(method).lower(xs[0], ys[0], starts[0]).compile()
            compiled = time.perf_counter()
            with threadpool_limits(1):
                values.append([float(program(*case)) for case in zip(xs, ys, starts, strict=True)])
            each = (time.perf_counter() - compiled) / len(xs)
            label = f"{name}, {method.__name__}"
            print(f"{label}: {1e3 * each:.1f} ms a fit, {compiled - begun:.1f} s to compile")
        lead = np.median(np.subtract(*values))
        print(f"{name}: Newton's log likelihood is higher by a median of {lead:.3f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
