"""A solver, its rule and its config are changed in any order, and every stored value stays right.

The oracle knows only which version of the solver made each run, and recomputes the run's value from
its named inputs.
"""

import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app

pytestmark = pytest.mark.core
METALS = {"tin": 1, "iron": 2, "gold": 3}
SIGNS = {"lift": 1, "drag": -1}
PARTS = ["solve.awk", "mesh", "table", "deck"]
TEXTS = {
    "solve.awk": (
        '{ s += $1 * $2 } END { s += 1000 * %d; printf "lift = %%.17g\\ndrag = %%.17g\\n", s, -s }'
    ),
    "mesh": "%d 1000\n",
    "table": "%d 1000\n",
    "deck": "{{ a:.3f }} 1\n{{ b }} 10\n{{ m.E }} 100\n%d 1000\n",
}


def truth(inputs, version, label):
    return SIGNS[label] * (
        inputs["a"] + 10 * inputs["b"] + 100 * METALS[inputs["m"]] + 1000 * version
    )


class AnyHistory(RuleBasedStateMachine):
    """No step is taken, so nothing is fitted."""

    def __init__(self):
        super().__init__()
        self.home, self.folder = Path.cwd(), Path(tempfile.mkdtemp())
        os.chdir(self.folder)
        self.edits, self.label, self.metals = dict.fromkeys(PARTS, 0), "lift", ["tin", "iron"]
        self.high, self.initial, self.validation = 1, 2, 2
        self.made_by, self.kept = {}, set()  # Versions: by a run's point, and those that count.
        for part in PARTS:
            Path(part).write_text(TEXTS[part] % 0)
        self.run()

    def teardown(self):
        os.chdir(self.home)
        shutil.rmtree(self.folder)

    @property
    def version(self):
        return sum(self.edits.values())

    def cli(self, command, *options, order="abm", metals=None):
        choices = ", ".join(f"{name}.E = {METALS[name]}" for name in metals or self.metals)
        inputs = {"a": f"[0, {self.high}]", "b": "[0, 1]", "m": f"{{ choices = {{ {choices} }} }}"}
        Path("c.toml").write_text(
            f"steps = 0\nvalidation = {self.validation}\noutputs.f.label = '{self.label} ='\n"
            + "".join(f"inputs.{name} = {inputs[name]}\n" for name in order)
            + f"[[levels]]\ncost = 1\ninitial = {self.initial}\ntemplates = ['deck']\n"
            "command = ['awk', '-f', 'solve.awk', 'deck', 'mesh', 'table']\n"
            "copy = ['solve.awk', 'mesh']\nlink = ['table']"
        )
        with (
            mock.patch("signal.signal"),
            mock.patch("jesloo.cli.run.emulated", return_value=[]),
            mock.patch("jesloo.cli.validation.stored_validations", return_value=[]),
        ):
            error = CliRunner().invoke(app, [command, "c.toml", "--out", "s", *options]).exception
        assert error is None or isinstance(error, jesloo.InputError), error
        return str(error or "")

    def finished(self):
        studies = map(jesloo.Study.open, ["s", *Path("s").glob("validation-*")])
        return [run for study in studies for run in study.runs if run.outputs]

    def stale(self):
        versions = {self.made_by[str(run.inputs)] for run in self.finished()}
        return versions - self.kept - {self.version}

    def amend(self, *options):
        """The amendment is stored, though a change of solver may still await its decision."""
        complaint = self.cli("amend", *options)
        assert ("changed since" in complaint) if self.stale() else not complaint, complaint

    @rule()
    def run(self):
        stale, folders = self.made_by and self.stale(), set(Path().glob("s/**/runs/*"))
        known = {str(run.inputs) for run in self.finished()} if self.made_by else set()
        complaint = self.cli("run")
        if stale:
            assert "changed since" in complaint
            assert set(Path().glob("s/**/runs/*")) == folders
        else:
            assert not complaint
            new = {str(run.inputs) for run in self.finished()} - known
            self.made_by |= dict.fromkeys(new, self.version)

    @rule(part=st.sampled_from(PARTS))
    def edit_the_solver(self, part):
        self.edits[part] += 1
        self.kept = set()
        Path(part).write_text(TEXTS[part] % self.edits[part])

    @precondition(lambda self: self.stale())
    @rule(keeps=st.booleans())
    def decide(self, keeps):
        self.kept = self.stale() if keeps else set()
        assert not self.cli("amend", "--keep" if keeps else "--withdraw", "1")
        assert not self.stale()

    @rule()
    def fix_the_rule(self):
        self.label = "drag" if self.label == "lift" else "lift"
        assert not self.cli("reread")

    @rule(order=st.sampled_from(["bam", "amb", "metals", "new metal"]))
    def reorder(self, order):
        metals = {"metals": self.metals[::-1], "new metal": ["gold", "tin", "iron"]}.get(order)
        for command in ("amend", "run"):
            assert self.cli(command, order="abm" if metals else order, metals=metals)

    @rule(high=st.sampled_from([1, 2]), more=st.integers(0, 1), gold=st.booleans())
    def grow(self, high, more, gold):
        self.high, self.initial = max(high, self.high), self.initial + more
        self.metals = list(METALS) if gold else self.metals
        self.amend()

    @rule(count=st.integers(2, 3))
    def change_the_validation(self, count):
        self.validation = count

    @rule()
    def adopt(self):
        self.amend("--adopt")
        points = {str(run.inputs) for run in jesloo.Study.open("s").runs}
        assert {str(run.inputs) for run in self.finished()} <= points

    @invariant()
    def every_value_is_the_solvers_at_the_runs_named_inputs(self):
        for run in self.finished():
            expected = truth(run.inputs, self.made_by[str(run.inputs)], self.label)
            assert run.outputs["f"] == pytest.approx(expected, rel=1e-12)


TestAnyHistory = AnyHistory.TestCase
TestAnyHistory.settings = settings(max_examples=15, stateful_step_count=14)
