"""Every change to a study, in any order, against a plain model."""

import math
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from oracles import SQUARE

import jesloo

pytestmark = pytest.mark.core
OUTPUTS = st.sampled_from([1.0, -2.5, math.nan])
PICK = st.integers(0, 99)


@dataclass
class Entry:
    level: int
    point: tuple
    added: bool
    planned: float
    status: str = "pending"
    y: float | None = None
    cost: float = 0
    forgotten: bool = False

    def settle(self, y, cost=None):
        if self.status == "pending" or (self.status == "failed" and not math.isnan(y)):
            self.cost = self.planned if cost is None else cost
            self.status, self.y = ("failed", None) if math.isnan(y) else ("finished", y)
            self.forgotten = False

    def forget(self):
        self.cost *= self.status != "pending"
        self.status, self.forgotten = "failed", True


class AnyOrder(RuleBasedStateMachine):
    """The initial design never ends, so nothing is fitted."""

    def __init__(self):
        super().__init__()
        self.folder, self.model = Path(tempfile.mkdtemp()), []
        self.inputs, self.costs, self.earlier = dict(SQUARE), [1, 8], ()
        self.study = jesloo.Study(SQUARE, self.costs, initial=[3, 60], path=self.folder)
        self.journal, self.written = self.folder / "journal.jsonl", b""

    def teardown(self):
        shutil.rmtree(self.folder)

    def one(self, pick):
        index = pick % len(self.model)
        return index + 1, self.model[index]

    @rule(n=st.integers(1, 2))
    def ask(self, n):
        for run in self.study.ask(n):
            assert run.id == len(self.model) + 1
            cost = self.costs[run.level - 1]
            self.model.append(Entry(run.level, tuple(run.x), False, cost, cost=cost))

    @precondition(lambda self: self.model)
    @rule(pick=PICK, y=OUTPUTS, cost=st.sampled_from([None, 0]))
    def tell(self, pick, y, cost):
        run_id, entry = self.one(pick)
        if entry.status == "finished" and y != entry.y:
            with pytest.raises(jesloo.InputError, match="has finished"):
                self.study.tell(run_id, y, cost=cost)
        else:
            self.study.tell(run_id, y, cost=cost)
            entry.settle(y, cost)

    @rule(level=st.integers(1, 2), x=st.sampled_from([0.0, 1.0]), y=st.sampled_from([1.0, -2.5]))
    def add(self, level, x, y):
        point = (x, x, *self.earlier)
        there = [e.y for e in self.model if (e.level, e.point) == (level, point) and e.y]
        if there and there[0] != y:
            with pytest.raises(jesloo.InputError, match="same point"):
                self.study.add(level, [point], [y])
            return
        self.study.add(level, [point], [y])
        here = [e for e in self.model if (e.level, e.point) == (level, point)]
        if not there and (waiting := [e for e in here if e.status == "pending"]):
            waiting[0].settle(y)
        elif not there:
            self.model.append(Entry(level, point, True, self.costs[level - 1]))
            self.model[-1].settle(y)

    @precondition(lambda self: self.model)
    @rule(pick=PICK)
    def cancel(self, pick):
        run_id, entry = self.one(pick)
        if entry.status == "finished":
            with pytest.raises(jesloo.InputError, match="has finished"):
                self.study.cancel(run_id)
        else:
            self.study.cancel(run_id)
            entry.forget()

    @precondition(lambda self: self.model)
    @rule(pick=PICK)
    def withdraw(self, pick):
        run_id, entry = self.one(pick)
        if entry.status == "pending" or entry.forgotten:
            with pytest.raises(jesloo.InputError, match="no result to withdraw"):
                self.study.withdraw(run_id)
            return
        self.study.withdraw(run_id)
        entry.status, entry.y, entry.cost = "pending", None, entry.planned
        if entry.added:
            entry.forget()

    @rule(high=st.sampled_from([0.5, 1, 3]), cost=st.sampled_from([8, 5]), gains=st.booleans())
    def amend(self, high, cost, gains):
        self.inputs["x1"], self.costs[1] = (0, high), cost
        if gains and not self.earlier:
            self.inputs["x3"], self.earlier = {"low": 0, "high": 1, "was": 0.25}, (0.25,)
            for entry in self.model:
                entry.point += self.earlier
        self.study.amend(inputs=self.inputs, costs=self.costs)

    @rule(cut=st.integers(1, 50))
    def tear_a_write(self, cut):
        with self.journal.open("ab") as file:
            whole = self.journal.read_bytes().endswith(b"\n")
            file.write(b'{"event": "result", "id": 1, "outputs": {"y": 777.0}}\n'[:cut] * whole)

    @rule()
    def reopen(self):
        self.study = jesloo.Study.open(self.folder)

    @invariant()
    def agrees(self):
        runs = self.study.runs
        assert [
            (r.level, tuple(r.x), r.status, None if math.isnan(r.y) else r.y, r.cost) for r in runs
        ] == [(e.level, e.point, e.status, e.y, e.cost) for e in self.model]
        assert self.study.spent == sum(e.cost for e in self.model if e.status != "pending")
        assert self.study.pending == [run for run in runs if run.status == "pending"]

    @invariant()
    def erases_nothing(self):
        now = self.journal.read_bytes()
        assert now.startswith(self.written)
        self.written = now[: now.rfind(b"\n") + 1]


TestAnyOrder = AnyOrder.TestCase
TestAnyOrder.settings = settings(max_examples=40, stateful_step_count=40)
