"""What points and designs cost."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.arrays import EitherArray
from jesloo.gp.data import Design


def point_costs(run_costs: EitherArray) -> EitherArray:
    """`C_1` on the first level (row) and `C_(l-1) + C_l` above it, in NumPy or JAX."""
    module = run_costs.__array_namespace__()
    return module.concatenate([run_costs[:1], run_costs[:-1] + run_costs[1:]])


def spending(design: Design, run_costs: Float[Array, " levels"]) -> Float[Array, " levels"]:
    """What the runs on each level cost in all, pending ones and partners included."""
    if design.replicates is not None:
        return jnp.sum(design.replicates.runs, axis=1) * run_costs
    partners = jnp.roll(jnp.sum(design.paired, axis=1), -1)  # The first level has none.
    return (design.size + partners).astype(run_costs.dtype) * run_costs
