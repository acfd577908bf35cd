import os
import re
import subprocess
import sys
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import GRID, PAPER, afresh, counting, nrmse, paper_study, points_of

import jesloo
from jesloo.emulators.cokriging import training
from jesloo.gp import estimation
from jesloo.problems.paper import coarse, fine

paper_campaign = partial(jesloo.campaign, dimension=2, initial=[8, 4], rho=[1.0], strategy="esloo")


def kinked(x):
    """A cheap level whose variance stays far above rounding error, so that no gain is flat."""
    return fine(x) + jnp.abs(x[0] - 0.4) + jnp.sin(9 * x[1])


@pytest.mark.parametrize(
    ("cheap", "settings", "limits"),
    [
        (coarse, {"strategy": "esloo", "explore_every": 5}, {"steps": 8}),
        (
            kinked,
            {"strategy": "loogain"},
            {"budget": 75, "steps": 8, "batch_size": 3, "batch": [1, 2]},
        ),
    ],
)
@pytest.mark.core
def test_a_campaign_chooses_the_points_of_a_study(cheap, settings, limits):
    study = paper_study(seed=3, **settings)
    study.run([cheap, fine], **limits)
    chosen = [run for run in study.runs if run.step and not run.partner]
    found = paper_campaign(
        jax.random.key(3), [cheap, fine], costs=[1, 8], test_points=GRID, **settings, **limits
    )
    level, x, cost, error = map(np.array, found[:4])
    assert level.tolist() == [0] + [run.level for run in chosen] + [0] * (8 - len(chosen))
    assert_allclose(x[level > 0], points_of(chosen), atol=1e-4)
    assert (cost[0], cost[-1]) == (44, study.spent)
    assert_allclose(error[-1], nrmse(study), rtol=1e-3)
    assert_allclose(found.predict(GRID[::500]), study.predict(GRID[::500]), rtol=1e-2, atol=1e-3)
    top = np.array(found.xs)[1, : sum(run.level == 2 for run in study.runs)]
    assert_allclose(np.array(found.ys)[1, : len(top)], fine(top.T))


@pytest.mark.core
def test_vmap_covers_seeds_costs_budgets_and_problem_parameters():
    def one(key, costs, budget, amplitude):
        simulators = [coarse, lambda x: amplitude * fine(x)]
        found = paper_campaign(
            key, simulators, costs=costs, budget=budget, steps=12, initial_design="lhs"
        )
        return found.level, found.cost, found.xs, found.ys

    keys = jax.vmap(jax.random.key)(np.array([0, 1, 0]))
    costs, budgets = np.array([[1.0, 8], [1, 8], [1, 2]]), np.array([53.0, 1000, 30])
    level, cost, xs, ys = map(np.array, jax.vmap(one)(keys, costs, budgets, np.array([1, 2, 3.0])))
    assert_array_equal(cost[[0, 2], -1], [53, 30])
    assert np.all(level[1, 1:] > 0)
    assert_array_equal(xs[0, 0, :8], xs[2, 0, :8])
    assert not np.allclose(xs[0, 0, :8], xs[1, 0, :8])
    assert_allclose(ys[:, 1, 0], [1, 2, 3] * fine(xs[:, 1, 0].T))
    prices = np.take_along_axis(np.array([[0, 1, 9], [0, 1, 9], [0, 1, 3]]), level[:, 1:], axis=1)
    assert_array_equal(np.diff(cost), prices)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "module", "likelihood"),
    [
        ("esloo", estimation, "negative_log_likelihood"),
        pytest.param("loogain", training, "negative_log_posterior", marks=pytest.mark.slow),
    ],
)
def test_mapped_campaigns_evaluate_no_more_than_they_do_in_turn(strategy, module, likelihood):
    evaluations, runs = [], ([], [])
    simulators = [counting(kinked, runs[0]), counting(fine, runs[1])]
    options = {"costs": [1, 8], "steps": 10, "strategy": strategy, "initial_design": "lhs"}

    def work(width):
        for calls in (evaluations, *runs):
            calls.clear()
        play = jesloo.shard(lambda key: paper_campaign(key, simulators, **options), width=width)
        found = jax.block_until_ready(play(jax.vmap(jax.random.key)(np.arange(8))))
        return sum(evaluations), [sum(calls) for calls in runs], np.array(found.level)

    counted = counting(getattr(module, likelihood), evaluations)
    with afresh(), mock.patch.object(module, likelihood, counted):
        (in_turn, needed, levels), (mapped, made, _) = work(1), work(8)
    assert 0 < mapped <= 1.2 * in_turn
    assert needed[1] == 8 * 4 + np.sum(levels == 2)
    assert made == [8 * (12 + 11), 8 * (4 + 11)]  # Each simulator, once in each round.


@pytest.mark.core
@pytest.mark.parametrize("strategy", ["esloo", "loogain"])
def test_float32_campaigns_lower_for_gpus_and_tpus_with_no_callback(strategy):
    def one(key):
        costs, points = np.float32([1, 8]), GRID[::100]
        return paper_campaign(
            key, PAPER, costs=costs, steps=3, test_points=points, strategy=strategy
        ).nrmse

    with jax.enable_x64(False):
        keys = jax.ShapeDtypeStruct((4, 2), jnp.uint32)
        exported = jax.export.export(jax.jit(jax.vmap(one)), platforms=["cuda", "tpu"])(keys)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert "stablehlo.while" in text
    calls = re.findall(r"custom_call @(\w+)", text)
    assert calls
    assert not [name for name in calls if "callback" in name]
    assert not re.search(r"[<x]f64>", text)
    assert text.count("stablehlo.dot_general") == text.count("precision = [HIGHEST, HIGHEST]") > 0


@pytest.mark.parametrize("strategy", ["esloo", "loogain"])
def test_float32_costs_make_the_whole_campaign_float32(strategy):
    one = partial(paper_campaign, simulators=PAPER, steps=3, strategy=strategy, test_points=GRID)
    shapes = jax.eval_shape(lambda key: one(key, costs=np.float32([1, 8])), jax.random.key(0))
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes) if leaf.dtype.kind == "f"} == {
        np.dtype("float32")
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "limits", "seeds"),
    [("esloo", {"budget": 130, "steps": 60}, 360), ("loogain", {"steps": 12}, 60)],
)
def test_float32_is_within_a_tenth_of_float64_on_the_papers_example(strategy, limits, seeds):
    """Under esloo, the ratio of two medians of 60 has a deviation of half the tolerance."""

    def median(dtype):
        def one(key):
            costs = np.array([1, 8], dtype)
            options = {"strategy": strategy, "test_points": GRID[::7], **limits}
            return paper_campaign(key, PAPER, costs=costs, **options).nrmse[-1]

        return np.median(jesloo.shard(one)(jax.random.split(jax.random.key(0), seeds)))

    assert_allclose(median(np.float32), median(np.float64), rtol=0.1)


SHARDED = """
import jax, numpy as np, jesloo
from jesloo.problems.paper import coarse, fine

jax.config.update("jax_enable_x64", True)
assert jax.local_device_count() == 3
options = dict(initial=[8, 4], rho=[1.0], strategy="esloo", initial_design="lhs")
levels = [coarse, fine]
play = jesloo.shard(lambda key: jesloo.campaign(key, levels, 2, [1, 8], steps=2, **options).x)
x = play(jax.vmap(jax.random.key)(np.arange(6)))
assert len(x.sharding.device_set) == 3
print(np.array(x)[:, -1].ravel().tolist())

for width in (1, 2):
    doubled = jesloo.shard(lambda a, b: {"sum": a + b}, width=width)(np.arange(7), np.arange(7))
    assert doubled["sum"].tolist() == list(range(0, 14, 2))
"""


@pytest.mark.slow
def test_campaigns_sharded_over_three_devices_match_their_studies():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    command = [sys.executable, "-c", SHARDED]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    studies = [paper_study(seed=seed, initial_design="lhs") for seed in range(6)]
    for study in studies:
        study.run(PAPER, steps=2)
    found = np.array(done.stdout.strip("[]\n").split(","), float).reshape(6, 2)
    assert_allclose(found, [study.runs[-1].x for study in studies], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": [1, 8]}, "nothing would stop"),
        ({"costs": [1, 8], "budget": 40}, "44 is needed for the initial design"),
        ({"costs": [1, 0], "steps": 1}, "the cost of level 2 is 0"),
        ({"costs": [1], "steps": 1}, "costs has shape"),
        ({"costs": [1, 8], "steps": 1, "test_points": [0.5]}, "test_points has shape"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(jesloo.InputError, match=message):
        paper_campaign(jax.random.key(0), PAPER, **options)


def test_traced_costs_need_steps():
    with pytest.raises(jesloo.InputError, match="give steps"):
        jax.jit(lambda costs: paper_campaign(jax.random.key(0), PAPER, costs=costs, budget=99))(
            np.ones(2)
        )
