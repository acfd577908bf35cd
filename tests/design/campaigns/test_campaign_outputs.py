import csv
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import SEVERAL, SQUARE, WING, points_of, wing

import jesloo
from jesloo.emulators.outputs import channels
from jesloo.sweeps.sweep import run_sweep

X = np.random.default_rng(0).random((50, 2))
TRACED = [partial(wing, level, module=jnp) for level in (0, 1)]
wing_campaign = partial(jesloo.campaign, dimension=2, costs=[1, 4], initial=[8, 5], outputs=SEVERAL)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_a_campaign_chooses_the_points_of_a_study_and_answers_by_name(strategy):
    study = jesloo.Study(SQUARE, [1, 4], initial=[8, 5], outputs=SEVERAL, strategy=strategy)
    study.run(WING, steps=4, batch_size=2)
    options = {"steps": 4, "batch_size": 2, "strategy": strategy, "test_points": X}
    found = wing_campaign(jax.random.key(0), TRACED, **options)
    assert_allclose(
        found.x[1:], points_of(r for r in study.runs if r.step and not r.partner), atol=5e-3
    )
    for output in ("drag", "pressure"):
        test = study.validate(X, [wing(1, x) for x in X], output=output)
        assert_allclose(found.nrmse[output][-1], test.nrmse, rtol=0.2)
        assert_allclose(found.predict(X, output=output)[0], test.mean, rtol=0.01, atol=0.01)
    assert_allclose(found.ys["pressure"][1, 0], wing(1, np.array(found.xs[1, 0]))["pressure"])
    assert np.isnan(found.ys["drag"][0]).all()


@pytest.mark.slow
def test_a_float32_campaign_under_vmap_lowers_for_gpus_and_tpus_with_no_callback(monkeypatch):
    monkeypatch.setattr(channels, "takes_turns", lambda: False)
    jax.clear_caches()

    def one(key):
        return wing_campaign(key, TRACED, costs=np.float32([1, 4]), steps=2, test_points=X).nrmse

    with jax.enable_x64(False):
        keys = jax.ShapeDtypeStruct((4, 2), jnp.uint32)
        text = jax.export.export(jax.jit(jax.vmap(one)), platforms=["cuda", "tpu"])(
            keys
        ).mlir_module()
    jax.clear_caches()
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if "callback" in name]
    assert not re.search(r"[<x]f64>", text)


@pytest.mark.slow
def test_float32_costs_make_every_output_float32():
    one = partial(
        wing_campaign, simulators=TRACED, costs=np.float32([1, 4]), steps=2, test_points=X
    )
    leaves = jax.tree.leaves(jax.eval_shape(one, jax.random.key(0)))
    assert {leaf.dtype.name for leaf in leaves if leaf.dtype.kind == "f"} == {"float32"}


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"lfit": 1.0}, r"\['lfit'\], but the outputs are \['lift'"),
        ({"pressure": np.ones(3)}, r"shape \(3,\), but it must have shape \(40,\)"),
        (1.0, "must be a dictionary"),
    ],
)
def test_a_wrong_name_or_shape_is_refused_before_anything_runs(returned, message):
    with pytest.raises(jesloo.InputError, match=message):
        wing_campaign(jax.random.key(0), [lambda x: returned] * 2, steps=1)


@pytest.mark.slow
def test_a_sweep_has_a_row_for_each_step_and_output(tmp_path):
    (tmp_path / "curves.py").write_text(
        "import jax.numpy as jnp\n"
        "def f(x): return {'a': x[0] ** 2, 'b': jnp.sin(jnp.arange(3) * x[0])}"
    )
    (tmp_path / "sweep.toml").write_text(
        'seeds = 2\nsteps = 2\nstrategies = ["esloo"]\n[[problems]]\nname = "own"\ndimension = 1\n'
        'costs = [1]\nfunctions = ["curves:f"]\noutputs = { a = {}, b = { shape = [3] } }\n'
    )
    with run_sweep(tmp_path / "sweep.toml", tmp_path / "out").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["step"], row["output"]) for row in rows] == [
        (s, o) for s in "012" for o in "ab"
    ] * 2
    assert all(float(row["nrmse"]) < 0.02 for row in rows if row["step"] == "2")
