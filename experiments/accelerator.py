"""Time whole campaigns on whatever devices JAX finds, and compare float32 with float64."""

import argparse
import time

import jax
import numpy as np
from harness import scoring_points

import jesloo
from jesloo.problems import PROBLEMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", choices=PROBLEMS, default="paper")
    parser.add_argument("--strategy", default="esloo")
    parser.add_argument("--campaigns", type=int, default=64)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--width", type=int, help="how many campaigns each device runs at once")
    options = parser.parse_args()
    problem = PROBLEMS[options.problem]
    points = scoring_points(problem.dimension)
    print(f"{jax.local_device_count()} of {jax.local_devices()[0].device_kind}")

    for dtype in ["float32"] + ["float64"] * (jax.default_backend() != "tpu"):

        def final_error(key, dtype=dtype):
            return jesloo.campaign(
                key,
                problem.simulators,
                problem.dimension,
                np.array(problem.costs, dtype),
                steps=options.steps,
                strategy=options.strategy,
                rho=1.0 if options.strategy == "esloo" else None,
                test_points=points,
            ).nrmse[-1]

        with jax.enable_x64(dtype == "float64"):
            keys = jax.vmap(jax.random.key)(np.arange(options.campaigns))
            start = time.perf_counter()
            program = jesloo.shard(final_error, width=options.width).lower(keys).compile()
            compiled = time.perf_counter()
            errors = np.array(program(keys))
            taken = time.perf_counter() - compiled
        print(
            f"{dtype}: compiled in {compiled - start:.0f} s; {options.campaigns / taken:.1f}"
            f" campaigns a second; median NRMSE {np.median(errors):.3g}"
        )


if __name__ == "__main__":
    main()
