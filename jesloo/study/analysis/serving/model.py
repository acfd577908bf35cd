"""A study's emulator as a UM-Bridge model: from a request's content to its answer's."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jesloo._support.checks import finite, suggestion, whole
from jesloo._support.compute import computing
from jesloo._support.errors import InputError, RowError
from jesloo.space.space import Space
from jesloo.study.analysis.emulator import Emulator
from jesloo.study.running.simulators.umbridge import VERSION

NAME = "forward"
STATISTICS = ("mean", "sd", "variance")
CONFIG_KEYS = ("level", "output", "statistic")

Content = Mapping[str, object]


class Refusal(InputError):
    """An error of one of the protocol's kinds. A plain `InputError` is an `InvalidInput`."""

    def __init__(self, kind: str, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.kind, self.status = kind, status


class _Question(NamedTuple):
    """What a request's `config` asks for."""

    emulators: list[Emulator]
    level: int | None
    statistic: str


class Model:
    """A model with one input vector, in the inputs' order, and a vector for each output."""

    def __init__(self, space: Space, emulators: Mapping[str, Emulator]) -> None:
        self._space, self._emulators = space, dict(emulators)
        self.longest = max(len(space.names), *map(_size, emulators.values()))
        self.answers: dict[str, Callable[[Content], Content]] = {
            "ModelInfo": self._support,
            "InputSizes": self._input_sizes,
            "OutputSizes": self._output_sizes,
            "Evaluate": self._evaluate,
            "Gradient": self._gradient,
            "ApplyJacobian": self._apply_jacobian,
            "ApplyHessian": self._apply_hessian,
        }

    def info(self) -> Content:
        return {"protocolVersion": VERSION, "models": [NAME]}

    def _support(self, request: Content) -> Content:
        self._question(request)
        supported = dict.fromkeys(("Evaluate", "Gradient", "ApplyJacobian"), True)
        return {"support": supported | {"ApplyHessian": False}}

    def _input_sizes(self, request: Content) -> Content:
        self._question(request)
        return {"inputSizes": [len(self._space.names)]}

    def _output_sizes(self, request: Content) -> Content:
        return {"outputSizes": list(map(_size, self._question(request).emulators))}

    def _evaluate(self, request: Content) -> Content:
        (emulators, *how), x = self._question(request), self._point(request)
        return {"output": [_computed(_value, emulator, *how, x) for emulator in emulators]}

    def _gradient(self, request: Content) -> Content:
        (emulators, *how), x = self._question(request), self._point(request)
        emulator = _differentiated(request, emulators)
        weights = _vector("sens", request.get("sens"), _size(emulator))
        return {"output": _computed(_pulled_back, emulator, *how, x, weights)}

    def _apply_jacobian(self, request: Content) -> Content:
        (emulators, *how), x = self._question(request), self._point(request)
        emulator = _differentiated(request, emulators)
        direction = _vector("vec", request.get("vec"), len(x))
        return {"output": _computed(_pushed_forward, emulator, *how, x, direction)}

    def _apply_hessian(self, request: Content) -> Content:
        raise Refusal("UnsupportedFeature", "the emulator gives first derivatives only")

    def _question(self, request: Content) -> _Question:
        if (name := request.get("name")) != NAME:
            raise Refusal("ModelNotFound", f"name is {name!r:.80}, but the model is {NAME!r}")
        config = request.get("config") or {}  # R and MATLAB may send an empty one as a list.
        if not isinstance(config, dict):
            raise InputError(f"config is {config!r:.80}; give an object, with any of {CONFIG_KEYS}")
        for key in config.keys() - CONFIG_KEYS:
            raise InputError(f"config has {key!r:.80}; {suggestion(key, CONFIG_KEYS)}")
        output, statistic = config.get("output"), config.get("statistic", "mean")
        if output not in (None, *self._emulators):
            raise InputError(f"output is {output!r:.80}; use one of {list(self._emulators)}")
        if statistic not in STATISTICS:
            raise InputError(f"statistic is {statistic!r:.80}; use one of {STATISTICS}")
        level = None if "level" not in config else whole("level", _whole(config["level"]), 1)
        emulators = [each for name, each in self._emulators.items() if output in (None, name)]
        return _Question(emulators, level, statistic)

    def _point(self, request: Content) -> NDArray[np.float64]:
        names, vectors = self._space.names, request.get("input")
        if not isinstance(vectors, list) or len(vectors) != 1 or not isinstance(vectors[0], list):
            raise InputError(
                f"input is {vectors!r:.80}; give a list that holds one vector, of {names}. For"
                " several points, make a request for each"
            )
        x = _vector(f"the vector of {names}", vectors[0], len(names))
        try:
            return self._space.checked("input", x[None], as_runs=False)[0]
        except RowError as error:
            raise InputError(f"input {error.cause}") from None


@partial(jax.jit, static_argnums=(1, 2))
def _value(emulator: Emulator, level: int | None, statistic: str, x: Array) -> Array:
    mean, variance = emulator.predict(x, level)
    if statistic != "sd":
        return jnp.ravel(mean if statistic == "mean" else variance)
    # The root has no slope at a run's own point, where the variance may be 0.
    return jnp.ravel(jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0))


@partial(jax.jit, static_argnums=(1, 2))
def _pulled_back(
    emulator: Emulator, level: int | None, statistic: str, x: Array, weights: Array
) -> Array:
    return jax.vjp(partial(_value, emulator, level, statistic), x)[1](weights)[0]


@partial(jax.jit, static_argnums=(1, 2))
def _pushed_forward(
    emulator: Emulator, level: int | None, statistic: str, x: Array, direction: Array
) -> Array:
    return jax.jvp(partial(_value, emulator, level, statistic), (x,), (direction,))[1]


def _computed(function: Callable[..., Array], *arguments: object) -> list[float]:
    with computing():
        values = np.asarray(function(*arguments))
    if not np.isfinite(values).all():
        raise Refusal("InvalidOutput", "the answer is not finite; is the point far outside?", 500)
    return list(values.tolist())


def _size(emulator: Emulator) -> int:
    return int(np.prod(emulator.shape))


def _whole(value: object) -> object:
    """R, MATLAB and Julia may write 2 as 2.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _differentiated(request: Content, emulators: list[Emulator]) -> Emulator:
    whole("inWrt", _whole(request.get("inWrt")), 0, 0)
    return emulators[whole("outWrt", _whole(request.get("outWrt")), 0, len(emulators) - 1)]


def _vector(name: str, values: object, length: int) -> NDArray[np.float64]:
    """R and MATLAB may write a vector of one as a bare number."""
    listed = values if isinstance(values, list) else [values]
    if values is None or len(listed) != length:
        found = "is missing" if values is None else f"has {len(listed)} values"
        raise InputError(f"{name} {found}, and needs {length}")
    return np.array([finite(f"a value in {name}", value) for value in listed])
