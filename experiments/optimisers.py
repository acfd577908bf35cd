"""Why the likelihood has its own Newton method: it against optax's L-BFGS, on the same objective.

Both start from the same places and stop when the gain is negligible. L-BFGS is given the analytic
gradient, and has no bounds to keep.
"""

import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from threadpoolctl import threadpool_limits

from jesloo.gp.fit import negative_log_posterior, pose
from jesloo.gp.model import make_model
from jesloo.gp.multistart import prior_centre
from jesloo.gp.newton import NEGLIGIBLE_GAIN, minimise
from jesloo.problems.catalogue import PROBLEMS

SIZES = {"paper": 20, "hartmann6": 60, "borehole": 80}
MODEL = replace(jax.tree.map(lambda entry: entry[0], make_model(1)), kernel=0)
MOST_ITERATIONS = 60


def objective(x, y):
    mask, nugget = np.ones(len(y), bool), 1e-10 * np.eye(len(y))
    problem = pose(MODEL, x, mask, nugget, (y - y.mean()) / jnp.ptp(y), jnp.zeros_like(y))
    return lambda at: negative_log_posterior(MODEL, *problem, at)._replace(extras=None)


def newton(x, y, start):
    return minimise(objective(x, y), start, np.log(MODEL.bounds), MOST_ITERATIONS, None)[1].value


def lbfgs(x, y, start):
    quadratic, optimiser = objective(x, y), optax.lbfgs()
    value = jax.custom_jvp(lambda at: quadratic(at).value)

    @value.defjvp
    def slope(at, move):
        found = quadratic(*at)
        return found.value, found.gradient @ move[0]

    def iterate(carry):
        at, state, _ = carry
        now, gradient = optax.value_and_grad_from_state(value)(at, state=state)
        move, state = optimiser.update(
            gradient, state, at, value=now, grad=gradient, value_fn=value
        )
        return at + move, state, now - optax.tree.get(state, "value")

    def unfinished(carry):
        return (carry[2] > NEGLIGIBLE_GAIN) & (optax.tree.get(carry[1], "count") < MOST_ITERATIONS)

    _, state, _ = jax.lax.while_loop(unfinished, iterate, (start, optimiser.init(start), jnp.inf))
    return optax.tree.get(state, "value")


def main() -> None:
    for name, size in SIZES.items():
        problem, rng = PROBLEMS[name], np.random.default_rng(0)
        xs = rng.random((20, size, problem.dimension))
        ys = np.array(jax.jit(jax.vmap(jax.vmap(problem.simulators[-1])))(xs))
        starts = prior_centre(problem.dimension) + rng.uniform(-1.5, 1.5, xs[:, 0].shape)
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
        lead = np.median(np.diff(values, axis=0))
        print(f"{name}: Newton's log likelihood is higher by a median of {lead:.3f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
