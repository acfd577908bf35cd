"""Put a saved emulator's text together, and check it against the study."""

import ast
import base64
import inspect
import io
import json
import math
import pprint
import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any, cast

import numpy as np

from jesloo._support.errors import InputError
from jesloo.emulators.cokriging import component, conditioning, ensemble, features, scale
from jesloo.emulators.outputs import element_scale
from jesloo.gp import kernels
from jesloo.gp.sequence import kronecker
from jesloo.space import rows
from jesloo.space.outputs import description_of
from jesloo.study.analysis import prediction
from jesloo.study.analysis.estimate import estimate_of
from jesloo.study.analysis.saving import standalone
from jesloo.study.analysis.saving.fitted import Table, fitted_of
from jesloo.study.analysis.validation import Validation
from jesloo.study.planning.fitter import Fitter

# The study's own formulas. They use only what `jax.numpy` has in common with NumPy.
SHARED: dict[ModuleType, tuple[str, ...]] = {
    scale: (
        "NEAR_ZERO",
        "WIDEST_LOG_DEVIATION",
        "exponential_warp",
        "Scale",
        "_expm1_ratio",
        "_log1p_ratio",
    ),
    features: ("SPACING", "Features", "Warp", "_one_hot"),
    component: (
        "Component",
        "Inputs",
        "variance",
        "covariance",
        "kernel_of",
        "_amplitude",
        "_scaled",
        "_product",
        "_trend",
    ),
    kernels: ("named_profile",),
    conditioning: ("variance_left",),
    ensemble: ("BISECTIONS", "mixed"),
    element_scale: ("ElementScale",),
}
FOR_NUMPY = {
    # A dataclass would fail in a file that is loaded by its path, and not imported by its name.
    r"^class (\w+):": r"class \1(NamedTuple):",
    r" = field\(.*": "",
    r"cached_property": "property",
    r"\bjnp\b|\w+\.__array_namespace__\(\)": "np",
    r"\bdot\(": "np.matmul(",
    r'(Float|Bool|Int)\[Array, "[^"]*"\]|\b(Either)?Array\b|NDArray\[np\.\w+\]': "np.ndarray",
}
HEADER = '''"""A Gaussian process emulator, saved by jesloo {version}. It needs only NumPy.

    mean, variance = predict(points, output="name")
    low, high = interval(points, 0.95, output="name")

`points` are matched with `INPUTS` by name where they have names, and are otherwise in that order.
A choice is its name, or in an array its position from 0. `output` may be left out if there is one.

In `OUTPUTS`, `error` is the typical (root mean squared) error in the output's unit, and `nrmse` is
that over the output's range. It was measured on `held_out_runs` runs, or if that is 0, estimated
from the study's own. None means that there were too few runs to say.
"""

from __future__ import annotations

import base64
import io
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from statistics import NormalDist
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import numpy as np

InputError = ValueError
'''
START = "# The saved text starts here.\n"
CHECKED_POINTS = 32
MOST_DRIFT = 1e-4  # Of the output's range. Rounding alone is a hundred times less.


def source_of(fitter: Fitter, held_out: Mapping[str, Validation]) -> str:
    """The file's text. Users' text is only ever in it as Python's literals."""
    ledger, declared = fitter.store.current(), description_of(fitter.ledger.outputs)
    indices = [at for at in range(len(declared)) if fitter.emulators().gives(at)[-1]]
    outputs = {}
    for index in indices:
        test = held_out.get(name := ledger.outputs[index].name)
        found = estimate_of(fitter, index, test)
        own = {
            key: value for key, value in declared[name].items() if key not in ("weight", "modes")
        }
        figures = {"error": found.error, "nrmse": found.nrmse}
        own |= {key: float(f"{v:.3g}") if math.isfinite(v) else None for key, v in figures.items()}
        outputs[name] = own | {"held_out_runs": len(test.y) if test and found.is_held_out else 0}
    inputs = {
        name: {key: value for key, value in entry.items() if key != "distribution"}
        for name, entry in ledger.space.description().items()
    }
    about = {"TITLE": ledger.description.get("title", ""), "INPUTS": inputs, "OUTPUTS": outputs}
    text = "".join(
        [
            HEADER.format(version=version("jesloo")),
            *(
                f"{key} = {pprint.pformat(each, width=90, sort_dicts=False)}\n"
                for key, each in about.items()
            ),
            "\n\n".join(inspect.getsource(each).partition(START)[2] for each in (standalone, rows)),
            *(_shared(module, name) for module, names in SHARED.items() for name in names),
            f'\n\n_DATA = """\n{_encoded(fitted_of(fitter, indices))}"""\n',
        ]
    )
    _check(fitter, text, indices)
    return text


def is_a_saved_emulator(path: Path) -> bool:
    """Whether a file starts as one does."""
    start = HEADER.partition("{")[0].encode()
    with path.open("rb") as file:
        return file.read(len(start)) == start


def _shared(module: ModuleType, name: str) -> str:
    if not callable(value := getattr(module, name)):
        return f"\n\n{name} = {value!r}\n"
    source = inspect.getsource(module)
    (node,) = (each for each in ast.parse(source).body if getattr(each, "name", "") == name)
    text = f"{ast.get_source_segment(source, node)}\n"  # It has no decorators.
    for pattern, replacement in FOR_NUMPY.items():
        text = re.sub(pattern, replacement, text)
    return f"\n\n{text}"


def _encoded(fitted: Table) -> str:
    arrays: dict[str, Any] = {}

    def stored(array: Any) -> object:
        if not np.ndim(array):
            return array.item()
        arrays[key := f"a{len(arrays)}"] = array
        return {"array": key}

    arrays["outline"] = np.frombuffer(json.dumps(fitted, default=stored).encode(), np.uint8)
    np.savez_compressed(file := io.BytesIO(), **arrays)
    return base64.encodebytes(file.getvalue()).decode()


def _check(fitter: Fitter, text: str, indices: list[int]) -> None:
    """Raise unless the text, once run, predicts as the study does."""
    space, saved = fitter.ledger.space, {"__name__": "saved"}
    exec(compile(text, "<saved emulator>", "exec"), saved)
    points = space.from_unit(
        space.at_shares(np.asarray(kronecker(CHECKED_POINTS, space.dimension)))
    )
    for index in indices:
        name = fitter.ledger.outputs[index].name
        ours = prediction.predict(fitter, index, points, -1)
        theirs = cast(Any, saved["predict"])(space.by_name(points), name)
        allowed = (
            MOST_DRIFT * (np.ptp(ours[0]) + np.sqrt(ours[1].max())) + 1e-12 * np.abs(ours[0]).max()
        )
        gaps = (theirs[0] - ours[0], np.sqrt(theirs[1]) - np.sqrt(ours[1]))
        if not np.abs(gaps).max() <= allowed:
            raise InputError(
                f"the saved emulator of {name} would differ from the study's by"
                f" {np.abs(gaps).max():.2g}, so nothing was written; please report this"
            )
