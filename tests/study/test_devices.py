"""A study leaves an accelerator to the solver. Two CPU devices, or a mock, stand in for one."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax._src.interpreters import pxla
from oracles import SQUARE, afresh

import jesloo
from jesloo._support.compute import computing, second_thread

COMMAND = """
import sys
from jax._src import xla_bridge
from jesloo.cli.main import main

def start():
    print("STARTED", file=sys.stderr)

xla_bridge.register_backend_factory("accelerator", start, priority=-1)
main()
"""
CONFIG = """
strategy = "esloo"
steps = 0
[inputs]
x = [0, 1]
[[levels]]
cost = 1
"""


@pytest.mark.slow
def test_a_study_never_leaves_the_device_to_jax_but_its_simulator_does(monkeypatch):
    asked, usual, in_simulator = [], pxla.get_default_device, []

    def noted():
        asked.append(jax.config.values["jax_default_device"])
        return usual()

    def fine(x):
        in_simulator.append(jax.config.values["jax_default_device"])
        return x[0] * np.sin(5 * x[1])

    monkeypatch.setattr(pxla, "get_default_device", noted)
    with afresh():
        inputs = SQUARE | {"x2": {"distribution": "normal", "mean": 0.5, "sd": 0.1}}
        study = jesloo.Study(inputs, [1], goal=jesloo.Threshold(0.3), kernel="matern52")
        study.run([fine], steps=2)
        points = np.full((2, 2), 0.4)
        for question in (study.predict, study.interval, study.noise_variance):
            question(points)
        for question in (
            study.answer,
            study.explain,
            study.sensitivity,
            study.validate,
            study.emulator,
        ):
            question()
    assert set(asked) == {"cpu"}
    assert set(in_simulator) == {None}


def test_a_device_that_the_user_chose_is_kept():
    device = jax.devices()[0]
    with jax.default_device(device), computing():
        assert jax.config.values["jax_default_device"] is device


def test_a_second_thread_has_that_device_too():
    device = jax.devices()[0]
    with jax.default_device(device), second_thread(rows=0) as thread:
        assert thread.submit(lambda: jax.config.values["jax_default_device"]).result() is device


@pytest.mark.core
@pytest.mark.parametrize(
    ("level", "variables", "starts"),
    [
        ('command = ["echo", "{x}"]', {}, False),
        ('command = ["echo", "{x}"]', {"JAX_DEFAULT_DEVICE": "cpu"}, True),
        ('function = "numpy:sum"', {}, True),
    ],
)
def test_the_command_line_starts_another_backend_only_if_it_may_be_wanted(
    tmp_path, level, variables, starts
):
    (tmp_path / "study.toml").write_text(CONFIG + level)
    variables |= {key: value for key, value in os.environ.items() if key != "JAX_PLATFORMS"}
    command = [sys.executable, "-c", COMMAND, "run", "study.toml"]
    done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ("STARTED" in done.stderr) == starts
