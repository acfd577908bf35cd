"""Programs that we did not write."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jesloo

pytestmark = pytest.mark.solver
ROOT = Path(__file__).parents[1]

# It uses Dakota's own preprocessor, as drivers usually do.
DRIVER = """#!/bin/sh
set -e
dprepro "$1" beam.tpl beam.in
awk '{ load = $1; length_ = $2; ribs = $3 }
     load > 1.9 { print "FAIL"; exit }
     { printf "%.17g tip\\n", load * length_ ^ 3 / ribs
       for (i = 1; i <= 3; i++) printf "%.17g\\n", load * length_ * i }' beam.in >"$2"
"""
DAKOTA = """
environment tabular_data output_precision 16
method list_parameter_study list_of_points {points}
variables continuous_design 2 descriptors 'load' 'length'
  discrete_design_range 1 descriptors 'ribs'
interface fork analysis_drivers './driver' failure_capture recover nan nan nan nan
responses response_functions 2 scalar_responses 1 field_responses 1 lengths 3
  descriptors 'tip' 'moment' no_gradients no_hessians
"""
BEAM = """
steps = 0
inputs = { load = [1, 2], length = [3, 4], ribs = { low = 1, high = 5, integer = true } }
outputs = { tip = {}, moment = { shape = [3], modes = 2 } }
levels = [{ cost = 1, command = ["./driver"], protocol = "dakota", copy = ["beam.tpl"] }]
"""


def jesloo_in(folder, *arguments):
    command = [sys.executable, "-m", "jesloo", *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_ngspice_runs_from_a_config_alone(tmp_path):
    config = shutil.copytree(ROOT / "configs" / "converter", tmp_path / "converter") / "study.toml"
    for level in (1, 2):
        assert "voltage is 100 values" in jesloo_in(tmp_path, "check", config, "--level", level)
    printed = jesloo_in(tmp_path, "run", config)
    study = jesloo.Study.open(tmp_path / "results" / "study")
    assert {(run.status, len(run.outputs)) for run in study.runs} == {("finished", 3)}
    assert {run.level for run in study.runs if run.step} == {1, 2}
    for run in study.runs:  # The curve's points lie on the waveform whose peak ngspice measured.
        assert 0.9 < run.outputs["voltage"].max() / run.outputs["overshoot"] < 1 + 1e-6
    errors = re.findall(r"NRMSE of \w+ on \d+ unseen top-level runs: (\S+)", printed)
    assert len(errors) == 3
    assert max(map(float, errors)) < 0.05


def test_one_driver_gives_the_same_under_dakota_and_under_us(tmp_path):
    (tmp_path / "driver").write_text(DRIVER)
    (tmp_path / "driver").chmod(0o755)
    (tmp_path / "beam.tpl").write_text("{load} {length} {ribs}\n")
    (tmp_path / "beam.toml").write_text(BEAM)
    jesloo_in(tmp_path, "run", "beam.toml", "--out", "ours")
    ours = jesloo.Study.open(tmp_path / "ours").runs
    points = " ".join(f"{x:.17g}" for run in ours for x in run.x)
    (tmp_path / "dakota.in").write_text(DAKOTA.format(points=points))
    subprocess.run(["dakota", "-i", "dakota.in"], cwd=tmp_path, check=True, capture_output=True)

    jesloo_in(tmp_path, "init", "beam.toml", "--out", "theirs")
    jesloo_in(tmp_path, "tell", "theirs", "dakota_tabular.dat")
    theirs = jesloo.Study.open(tmp_path / "theirs").runs
    assert [run.status for run in theirs] == [run.status for run in ours]
    assert {run.status for run in ours} == {"finished", "failed"}
    for one, other in zip(ours, theirs, strict=True):
        assert_allclose(one.x, other.x, rtol=1e-14)
        for name, value in one.outputs.items():
            assert_allclose(value, other.outputs[name], rtol=1e-14)
        if one.outputs:
            assert_allclose(one.outputs["moment"], one.x[0] * one.x[1] * np.arange(1, 4), rtol=1e-8)


def test_calculix_runs_from_a_config_alone_and_agrees_with_beam_theory(tmp_path):
    config = ROOT / "configs" / "beam" / "study.toml"
    assert "the absmax of 100" in jesloo_in(tmp_path, "check", config)
    printed = jesloo_in(tmp_path, "run", config)
    runs = jesloo.Study.open(tmp_path / "results" / "study").runs
    assert {run.status for run in runs} == {"finished"}
    for run in (run for run in runs if run.level == 2):
        width, height, load, material = run.inputs.values()
        own = tomllib.loads(config.read_text())["inputs"]["material"]["choices"][material]
        inertia, mass = width * height**3 / 12, own["density"] * width * height * 1000
        weight = 9810 * mass
        assert_allclose(run.outputs["mass"], mass, rtol=1e-5)
        sag = (load / 3 + weight / 8) * 1e9 / (own["E"] * inertia)
        assert_allclose(run.outputs["sag"], sag, rtol=0.03)
        speed = np.sqrt(own["E"] / own["density"] / 12)
        assert_allclose(run.outputs["f1"], 0.5596e-6 * min(width, height) * speed, rtol=0.03)
        # The stress is taken at integration points, a little inside the surface.
        moment = (load + weight / 2) * 1000
        assert_allclose(run.outputs["peak_stress"], moment * height / 2 / inertia, rtol=0.15)
    # By beam theory, the lightest is of magnesium: 24.8 mm wide for f1, and 57 mm high for its sag.
    best = jesloo.Study.open(tmp_path / "results" / "study").answer().run
    assert f"is run {best.id}, at width" in printed
    assert best.inputs["material"] == "magnesium"
    assert_allclose(best.outputs["mass"], 24.8 * 57 * 1.8e-6, rtol=0.02)
