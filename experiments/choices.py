"""Two claims about real inputs, each as medians over seeds, at equal cost.

A choice is emulated better than its integer code, and than by SMT's mixed-input kriging. And a
study that gains its finest level halfway is nearly as good as one that always had it.
"""

import argparse
import subprocess
import tempfile
import tomllib
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import CONFIGS, from_unit, nrmse, print_table, scoring_points, set_up_jax, unit_inputs
from scipy import stats
from suites import problem_of, truth

import jesloo

SEEDS, TEST_POINTS = range(5), 512


class Case(NamedTuple):
    """`solve(level, x, name)` takes the numbers in order, and then the choice."""

    numbers: dict
    names: list[str]
    """In the order of the alphabet, which is what gives the codes."""
    solve: object
    costs: tuple
    budget: float


BEAM = tomllib.loads((CONFIGS / "beam" / "study.toml").read_text())["inputs"]


def beam(level: int, x: np.ndarray, material: str) -> float:
    """CalculiX: the tip's sag, in the manual's case."""
    values = dict(zip(("width", "height", "load"), x, strict=True)) | {"material": material}
    values |= {f"material.{key}": v for key, v in BEAM["material"]["choices"][material].items()}
    deck = (CONFIGS / "beam" / "beam.inp").read_text()
    for name, value in values.items():
        deck = deck.replace(f"{{{{ {name} }}}}", value if name == "material" else f"{value:.9e}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "beam.inp").write_text(deck)
        Path(folder, "mesh.inp").symlink_to(CONFIGS / "beam" / ["coarse.inp", "fine.inp"][level])
        subprocess.run(["ccx", "beam"], cwd=folder, check=True, capture_output=True)
        return -float(Path(folder, "beam.dat").read_text().strip().splitlines()[2].split()[2])


def rankine(level: int, x: np.ndarray, fluid: str) -> float:
    """CoolProp: an organic Rankine cycle's efficiency. The cheap level has no recuperator."""
    from CoolProp.CoolProp import PropsSI

    def state(wanted: str, *given: object) -> float:
        return PropsSI(wanted, *given, fluid)

    boiling, condensing, superheat, turbine = x
    high, low = (state("P", "T", at, "Q", 0) for at in (boiling, condensing))
    liquid, density = (state(key, "P", low, "Q", 0) for key in "HD")
    inlet, entropy = (state(key, "P", high, "T", boiling + superheat) for key in "HS")
    outlet = inlet - turbine * (inlet - state("H", "P", low, "S", entropy))
    pump = level * (high - low) / density / 0.7
    recovered = level * 0.8 * max(outlet - state("H", "P", low, "Q", 1), 0)
    return (inlet - outlet - pump) / (inlet - liquid - pump - recovered)


# Each rock's upper and lower transmissivity, and the borehole's conductivity in it.
ROCKS = {
    "basalt": (7e4, 70, 4000),
    "chalk": (1.1e5, 110, 12000),
    "granite": (6.5e4, 65, 3000),
    "sandstone": (1e5, 100, 10500),
}


def borehole(level: int, x: np.ndarray, rock: str) -> float:
    """The flow through a borehole, with the usual cheap version."""
    (radius, reach, head, length), (upper, lower, conductivity) = x, ROCKS[rock]
    log = np.log(reach / radius)
    resistance = 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    factor, offset = [(5, 1.5), (2 * np.pi, 1)][level]
    return factor * upper * head / (log * (offset + resistance))


CASES = {
    "beam": Case(
        {name: (BEAM[name]["low"], BEAM[name]["high"]) for name in ("width", "height", "load")},
        sorted(BEAM["material"]["choices"]),
        beam,
        (1, 8),
        150,
    ),
    "rankine": Case(
        {"boil": (340, 395), "condense": (290, 320), "superheat": (1, 30), "turbine": (0.6, 0.9)},
        ["Ammonia", "Ethanol", "Isobutane", "Pentane", "R245fa", "Toluene"],
        rankine,
        (1, 5),
        150,
    ),
    "borehole": Case(
        {"radius": (0.05, 0.15), "reach": (100, 5e4), "head": (170, 410), "length": (1120, 1680)},
        sorted(ROCKS),
        borehole,
        (1, 8),
        120,
    ),
}


def run(case: Case, level: int, x: np.ndarray) -> float:
    return case.solve(level, x[:-1], case.names[int(x[-1])])


def placed(case: Case, unit: np.ndarray) -> np.ndarray:
    return np.array(
        [[*from_unit(case.numbers, u[:-1]), int(u[-1] * len(case.names))] for u in unit]
    )


@cache
def test_set(name: str) -> tuple[np.ndarray, np.ndarray]:
    case = CASES[name]
    points = placed(case, scoring_points(len(case.numbers) + 1, TEST_POINTS))
    return points, np.array([run(case, 1, x) for x in points])


def ours(name: str, seed: int, as_codes: bool) -> float:
    case, (points, y) = CASES[name], test_set(name)
    codes = {"low": 0, "high": len(case.names) - 1, "integer": True}
    inputs = case.numbers | {"choice": codes if as_codes else case.names}
    study = jesloo.Study(inputs, case.costs, seed=seed)
    study.run([partial(run, case, level) for level in (0, 1)], budget=case.budget)
    return nrmse(y, study.predict(points)[0])


def smt(name: str, seed: int, kernel: str, is_log: bool) -> float:
    from smt.applications.mixed_integer import MixedIntegerKrigingModel
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    case, (points, y) = CASES[name], test_set(name)
    design = stats.qmc.LatinHypercube(len(case.numbers) + 1, optimization="random-cd", rng=seed)
    x = placed(case, design.random(int(case.budget // case.costs[-1])))
    variables = [FloatVariable(*ends) for ends in case.numbers.values()]
    space = DesignSpace([*variables, CategoricalVariable(case.names)])
    options = {"categorical_kernel": MixIntKernelType[kernel], "hyper_opt": "Cobyla"}
    with warnings.catch_warnings(action="ignore"):
        model = MixedIntegerKrigingModel(KRG(design_space=space, print_global=False, **options))
        values = np.array([run(case, 1, point) for point in x])
        model.set_training_values(x, np.log(values) if is_log else values)
        model.train()
        mean = model.predict_values(points).ravel()
    return nrmse(y, np.exp(mean) if is_log else mean)


def compare(name: str) -> list[str]:
    """SMT gets the best of its kernels and scales, as judged on the test set."""
    choice, codes = (np.median([ours(name, s, coded) for s in SEEDS]) for coded in (False, True))
    settings = product(["GOWER", "CONT_RELAX", "HOMO_HSPHERE"], [False, True])
    peer = min(np.median([smt(name, seed, *each) for seed in SEEDS]) for each in settings)
    errors = [f"{error:.2g}" for error in (choice, codes, peer)]
    return [
        name,
        str(len(CASES[name].names)),
        *errors,
        f"{choice / codes:.2f}",
        f"{choice / peer:.2f}",
    ]


def gain_a_level(name: str, folder: Path) -> list[str]:
    problem, (points, y) = problem_of(name), truth(name, folder)
    inputs, budget = unit_inputs(problem.dimension), problem.budget / 2

    def error(seed: int, is_late: bool) -> float:
        study = jesloo.Study(inputs, problem.costs[: -1 if is_late else None], seed=seed)
        if is_late:
            study.run(problem.simulators[:-1], budget=budget / 2)
            study.amend(costs=problem.costs)
        study.run(problem.simulators, budget=budget)
        return nrmse(y, study.predict(points)[0])

    late, always = (
        np.median([error(seed, is_late) for seed in SEEDS]) for is_late in (True, False)
    )
    return [name, f"{budget:g}", f"{late:.2g}", f"{always:.2g}", f"{late / always:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--choices", nargs="*", default=list(CASES), choices=list(CASES))
    parser.add_argument("--levels", nargs="*", default=["bracket", "heat_plate"])
    parser.add_argument("--out", type=Path, default=Path("results/accuracy"), help="For test sets.")
    options = parser.parse_args()
    set_up_jax()
    header = ["Problem", "Choices", "As a choice", "As codes", "SMT", "Over codes", "Over SMT"]
    print_table(header, map(compare, options.choices))
    header = ["Problem", "Budget", "Gained halfway", "From the start", "Ratio"]
    print_table(header, (gain_a_level(name, options.out) for name in options.levels))


if __name__ == "__main__":
    main()
