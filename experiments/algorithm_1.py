"""Algorithm 1 of Kimpton et al., from jesloo's public functions. `step` compiles once."""

import jax
import jax.numpy as jnp
import numpy as np

from jesloo import criteria, design, gp

E_BOUNDS = (0.16475, 1.0)  # The paper's floor on the length scales of E, and the cube's side.


def best_point(key, x, e, mask):
    """One level's greatest log PEI, its point, and the GP on E."""
    on_e = gp.condition(x, e, gp.fit(x, e, mask, bounds=E_BOUNDS), mask)
    sources, best = criteria.repellers(x, mask), jnp.max(e, where=mask, initial=0)

    def log_pei(point):
        log_ei = criteria.log_ei(*on_e.predict(point[None]), best)
        return log_ei + criteria.log_repulsion(point[None], sources, on_e.params)

    return *design.maximise(key, log_pei, x.shape[1]), on_e


@jax.jit
def step(key, xs, ys, masks, costs):
    """Each array has a row for each level. `ys` are level 1's outputs, then the differences."""
    posteriors = jax.vmap(gp.condition)(xs, ys, jax.vmap(gp.fit)(xs, ys, masks), masks)
    errors = criteria.top_level_error(posteriors, rho=jnp.ones(len(xs) - 1))
    es = jnp.stack([criteria.e_statistic(*error) for error in errors])
    points, log_peis, on_e = jax.vmap(best_point, (None, 0, 0, 0))(key, xs, es, masks)
    with_partners = costs.at[1:].add(costs[:-1])
    return jnp.argmax(log_peis - jnp.log(with_partners)), points, on_e


def run(key, simulators, costs, dimension, initial, steps):
    """The design, with NaN in the rows that are left; and the last step's points and GPs on E."""
    xs = np.full((len(costs), max(initial) + steps, dimension), np.nan)
    ys = np.full(xs.shape[:2], np.nan)

    def add(index, x):
        row, below = np.isnan(ys[index]).argmax(), simulators[index - 1](x) if index else 0
        xs[index, row], ys[index, row] = x, simulators[index](x) - below

    for index, count in enumerate(initial):
        for x in np.asarray(design.latin_hypercube(key, count, dimension, level=index + 1)):
            add(index, x)
    for step_key in jax.random.split(key, steps):
        index, points, on_e = step(step_key, xs, ys, ~np.isnan(ys), np.array(costs, float))
        add(int(index), np.asarray(points)[index])
    return xs, ys, points, on_e


if __name__ == "__main__":
    from algorithm_1_cases import main

    main(run)
