import io

import numpy as np
import pytest

import jesloo
from jesloo.analysis.plots import emulator_figure
from jesloo.analysis.validation import Validation


@pytest.mark.parametrize(("names", "shown"), [("a", "a"), ("abcd", "bcd")])
def test_the_picture_shows_the_inputs_that_matter_most_under_their_own_names(names, shown):
    study = jesloo.Study({f"${name}^$": (0, 1) for name in names}, [1])
    x = np.random.default_rng(0).random((20, len(names)))
    study.add(1, x, x[:, -3:].sum(axis=1))
    figure = emulator_figure(study)
    figure.savefig(io.BytesIO())
    labels = {label for axes in figure.axes for label in (axes.get_xlabel(), axes.get_ylabel())}
    assert labels - {"", "Output"} == {f"${name}^$" for name in shown}


def test_nrmse_and_coverage_follow_their_definitions():
    validation = Validation(np.array([0.0, 10.0]), np.array([1.0, 3.0]), np.array([2.0, 2.0]))
    assert (validation.nrmse, validation.coverage) == (0.5, 0.5)
