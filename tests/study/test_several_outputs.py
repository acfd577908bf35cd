import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import (
    ALONG,
    SEVERAL,
    SQUARE,
    WING,
    afresh,
    bump,
    central_difference,
    points_of,
    random_points,
    wing,
)
from typer.testing import CliRunner

import jesloo
from jesloo import plots
from jesloo.cli.main import app
from jesloo.emulators.outputs import channels

X = np.random.default_rng(0).random((200, 2))
TRUTH = [wing(1, x) for x in X]
VARYING = ("lift", "drag", "pressure")


def run(simulators=WING, outputs=SEVERAL, steps=6, **options):
    """All of these share their compiled programs."""
    study = jesloo.Study(SQUARE, [1, 4], initial=[8, 5], outputs=outputs, **options)
    study.run(simulators, steps=steps)
    return study


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return run(path=tmp_path_factory.mktemp("wing"))


@pytest.mark.slow
def test_each_output_is_emulated_with_honest_intervals(study):
    studies = [study, *(run(seed=seed) for seed in range(1, 5))]
    for output in VARYING:
        tests = [each.validate(X, TRUTH, output=output) for each in studies]
        assert np.median([test.nrmse for test in tests]) < 0.02
        assert np.median([test.coverage for test in tests]) > 0.9
        assert tests[0].mean.shape == np.shape([row[output] for row in TRUTH])


def test_constant_outputs_and_elements_are_predicted_exactly(study):
    assert_array_equal(study.predict(X, output="mass")[0], 3)
    mean, variance = study.predict(X, output="pressure")
    assert_array_equal([mean[:, 0], variance[:, 0]], np.tile([[7], [0]], len(X)))
    assert np.isfinite(study.validate(output="pressure").standardised).all()


def test_a_level_that_never_gives_an_output_has_no_emulator_of_it(study):
    with pytest.raises(jesloo.InputError, match="level 1 has not given drag"):
        study.predict(X, level=1, output="drag")
    assert [level.reason for level in study.levels(output="drag")] == [
        "Level 1 does not give drag.",
        "Level 2 was needed: level 1 does not give drag.",
    ]


def test_an_outputs_units_change_no_choice_and_stopping_changes_none(study, tmp_path):
    def rescaled(level):
        return lambda x: {k: 1e-9 * v if k == "drag" else v for k, v in wing(level, x).items()}

    # Any rounding grows about tenfold with each refit, so the later steps would only test that.
    points = points_of(run(list(map(rescaled, (0, 1))), steps=4).runs)
    assert_allclose(points, points_of(study.runs)[: len(points)], atol=1e-4)
    run(steps=3, path=tmp_path).estimated_nrmse(output="lift")
    resumed = jesloo.Study.open(tmp_path)
    resumed.run(WING, steps=6)
    assert_array_equal(points_of(resumed.runs), points_of(study.runs))


@pytest.mark.slow
def test_the_weights_say_whose_error_the_runs_go_to():
    def sides(level, x):
        """One output is hard on the left, and the other on the right."""
        ripple = np.sin(9 * x[1] + level / 5)
        lift, drag = (ripple * np.exp(-9 * side**2) for side in (x[0], 1 - x[0]))
        return {"lift": lift, "drag": drag, "mass": 3.0, "pressure": ALONG}

    def place(steering, idle, seed):
        outputs = SEVERAL | {steering: {"weight": 1}, idle: {"weight": 0}}
        found = run([lambda x: sides(0, x), lambda x: sides(1, x)], outputs, steps=7, seed=seed)
        assert np.isfinite(found.predict(X, output=idle)).all()
        return np.mean([run.x[0] for run in found.runs if run.step])

    assert np.median([place("drag", "lift", s) - place("lift", "drag", s) for s in range(3)]) > 0.15


def test_the_accuracy_stop_waits_for_every_weighted_output_but_not_for_a_constant():
    found = run(steps=0)
    assert found.run(WING, accuracy=0.01, steps=7) == "accuracy"
    errors = [found.estimated_nrmse(output=output) for output in VARYING]
    assert found.runs[-1].step > 0
    assert max(np.multiply(errors, [1, 2, 1])) <= 0.01


def test_an_output_that_the_top_level_never_gives_stops_only_its_own_questions():
    found = run([WING[1], WING[0]], steps=2)
    assert np.isfinite(found.predict(X, output="lift")).all()
    with pytest.raises(jesloo.InputError, match="level 2 has not given drag"):
        found.predict(X, output="drag")
    with pytest.raises(jesloo.InputError, match="level 2 has not given drag"):
        found.run([WING[1], WING[0]], accuracy=1)


@pytest.mark.slow
def test_the_truncation_is_in_the_variance_and_in_leave_one_out():
    def rough(level, x):
        """Mostly of patterns that no two runs share."""
        seed = np.frombuffer(np.asarray(x).tobytes(), np.uint32)
        return wing(level, x) | {
            "pressure": bump(x) + np.random.default_rng(seed).normal(0, 0.2, 40)
        }

    def figures(seed):
        found = jesloo.Study(SQUARE, [1, 4], outputs=SEVERAL)
        for level, x in enumerate(random_points(seed, [16, 16])):
            found.add(level + 1, x, [rough(level, point) for point in x])
        held_out = found.validate(X, [rough(1, x) for x in X], output="pressure")
        loo = found.validate(output="pressure")
        estimate = found.estimated_nrmse(output="pressure")
        return (
            held_out.coverage,
            np.std(loo.error) / np.std(held_out.error),
            estimate / held_out.nrmse,
        )

    coverage, ratio, estimate = np.median(list(map(figures, (1, 2, 3))), axis=0)
    assert coverage > 0.85
    assert 0.7 < ratio < 1.6
    assert 0.5 < estimate < 3


def test_predict_prints_an_arrays_columns(study, tmp_path):
    (tmp_path / "points.csv").write_text("x1,x2\n0.3,0.6\n")
    words = ["predict", str(study.path), str(tmp_path / "points.csv")]
    assert "give --output, as one of ['lift'" in str(CliRunner().invoke(app, words).exception)
    header, row = CliRunner().invoke(app, [*words, "--output", "pressure"]).stdout.splitlines()
    found = dict(zip(header.split(","), map(float, row.split(",")), strict=True))
    mean, variance = study.predict([0.3, 0.6], output="pressure")
    assert_allclose([found["mean[39]"], found["sd[5]"]], [mean[0, 39], variance[0, 5] ** 0.5])


@pytest.mark.slow
def test_each_number_is_fitted_as_it_would_be_alone(study):
    together, alone = jesloo.Study(SQUARE, [1, 4], outputs=SEVERAL), jesloo.Study(SQUARE, [1, 4])
    for each in study.runs:
        together.add(each.level, each.x, [each.outputs])
        alone.add(each.level, each.x, [each.outputs["lift"]])
    assert_allclose(together.predict(X, output="lift")[0], alone.predict(X)[0], atol=1e-4)
    top, runs = jesloo.Study(SQUARE, [4]), [each for each in study.runs if each.level == 2]
    top.add(1, points_of(runs), [each.outputs["drag"] for each in runs])
    assert_allclose(together.predict(X, output="drag")[0], top.predict(X)[0], rtol=1e-3)
    assert_allclose(together.estimated_nrmse(output="drag"), top.estimated_nrmse(), rtol=0.1)


@pytest.mark.slow
def test_vmap_chooses_the_points_that_taking_turns_does(study, monkeypatch):
    monkeypatch.setattr(channels, "takes_turns", lambda: False)
    with afresh():
        found = run(steps=2)
    assert_allclose(points_of(found.runs), points_of(study.runs[: len(found.runs)]), atol=5e-3)


@pytest.mark.slow
def test_an_arrays_emulator_is_a_pure_function_whose_draws_have_its_moments(study):
    emulator, point = study.emulator(output="pressure"), X[0]
    mean, variance = jax.jit(lambda e, x: e.predict(x))(emulator, X[:3])
    assert_allclose([mean, variance], study.predict(X[:3], output="pressure"), rtol=1e-6)
    slope = central_difference(lambda x: emulator(x)[20], point)
    assert_allclose(jax.grad(lambda x: emulator(x)[20])(point), slope, rtol=1e-3)
    assert_allclose(np.diagonal(emulator.covariance(X[:3])).T, variance, rtol=1e-3)
    # A model with a thousandth of the mixture can hold most of its variance, so it takes this many.
    draws = np.array(emulator.sample(jax.random.key(0), X[:3], 400_000))
    assert_allclose(draws.var(axis=0), variance, rtol=0.25, atol=1e-20)
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= 0.1 * np.sqrt(variance) + 1e-12)


@pytest.mark.slow
def test_sensitivity_along_a_curve_matches_a_formula():
    found = jesloo.Study(SQUARE, [1], initial=[20], outputs={"curve": {"shape": [40]}})
    found.run([lambda x: (1 - ALONG) * x[0] + ALONG * x[1]], steps=0)
    indices, share = found.sensitivity(), (1 - ALONG) ** 2 / ((1 - ALONG) ** 2 + ALONG**2)
    assert_allclose(
        [indices.first_by_element, indices.total_by_element], [[share, 1 - share]] * 2, atol=0.02
    )
    assert_allclose(indices.total, 0.5, atol=0.02)
    assert_allclose(indices.effect[0], 0.25 + indices.grid[0] / 2, atol=0.02)


@pytest.mark.slow
def test_the_report_has_a_verdict_for_each_output_and_pictures_of_the_curve(study, tmp_path):
    held_out = [study.validate(X, TRUTH, output=output) for output in ("lift", "pressure")]
    page = study.report(tmp_path, held_out=held_out).read_text()
    first = page.partition("<details>")[0]
    assert [name for name in SEVERAL if f'"text">{name}</td>' in first] == list(SEVERAL)
    assert first.count("Should I go on?") == 1
    assert "have given the same value, 3." in page
    assert "Sobol indices along the array" in page
    assert "nan" not in page.partition("<img")[0]
    assert len(plots.slices(study, output="pressure").axes[0].collections) == 3


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_a_middle_level_and_a_region_may_lack_an_output(strategy):
    def level_of(level):
        def simulator(x):
            wave = np.sin(5 * x[0]) * np.cos(3 * x[1]) + 0.05 * level * x[0]
            return {"a": x[0] + level * x[1] / 9, "b": None if level == 1 or min(x) > 0.6 else wave}

        return simulator

    levels, inside = list(map(level_of, range(3))), X[X.min(axis=1) < 0.6]
    found = jesloo.Study(
        SQUARE, [1, 2, 4], initial=[20, 6, 6], outputs=["a", "b"], strategy=strategy
    )
    found.run(levels, steps=12, batch_size=3)
    test = found.validate(inside, list(map(levels[2], inside)), output="b")
    assert test.nrmse < 0.05
    assert test.coverage > 0.8
    assert sum(min(run.x) > 0.6 for run in found.runs if run.step and not run.partner) <= 4


@pytest.mark.slow
def test_esloo_takes_copies_of_an_output_for_the_output_itself():
    def copies(level):
        return lambda x: {"a": wing(level, x)["lift"], "b": 1e3 * wing(level, x)["lift"]}

    both = run(list(map(copies, (0, 1))), ["a", "b"], strategy="esloo")
    one = run([lambda x: wing(0, x)["lift"], lambda x: wing(1, x)["lift"]], None, strategy="esloo")
    assert_allclose(points_of(both.runs), points_of(one.runs), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_noise_is_learnt_for_each_output_and_kept_out_of_the_mean_response(strategy):
    def noisy(x, seed):
        noise = np.random.default_rng(seed).normal(size=41)
        return {
            "exact": x[0] ** 2,
            "number": x[1] + 0.1 * noise[0],
            "curve": bump(x) + 0.05 * noise[1:],
        }

    outputs = {"exact": {}, "number": {}, "curve": {"shape": [40], "modes": 10}}
    found = jesloo.Study(
        SQUARE, [1], initial=[50], outputs=outputs, noise="constant", strategy=strategy
    )
    found.run([noisy], steps=10, batch_size=5)
    noises = [np.sqrt(found.noise_variance(X, output=output).mean()) for output in outputs]
    assert_allclose(noises, [0, 0.1, 0.05], rtol=0.3, atol=0.005)
    mean, variance = found.predict(X, output="curve")
    assert np.sqrt(variance.mean()) < 0.04
    assert np.mean(np.abs(mean - list(map(bump, X))) < 1.96 * np.sqrt(variance)) > 0.85
