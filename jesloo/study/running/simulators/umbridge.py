"""A model on a UM-Bridge server as a simulator."""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from jesloo._support.checks import numbers, positive, whole
from jesloo._support.disk import write_whole
from jesloo._support.errors import InputError
from jesloo.space.outputs import Outputs, names_of, unflattened
from jesloo.space.space import Space
from jesloo.study.files.decoding import decoded
from jesloo.study.records.events import CALL
from jesloo.study.running.readers.json_key import JsonKey, last_json
from jesloo.study.running.readers.printed import BYTES_PER_VALUE
from jesloo.study.running.readers.reading import Answer, without_rule
from jesloo.study.running.readers.rule import Found
from jesloo.study.running.readers.sources import Sources, check_sources, sources_of
from jesloo.study.running.simulators.contents import digest_of
from jesloo.study.running.simulators.folders import EXIT, or_temporary, outcome_in, read_record
from jesloo.study.running.simulators.http import Reply, Unreachable, exchange, pause, take_turn
from jesloo.study.running.simulators.simulator import (
    Job,
    Outcome,
    Solver,
    failure,
    interruption,
)

RESPONSE = "response.json"
VERSION = 1.0
SPARE_BYTES = 2**20
# In seconds. A balancer may queue a job to answer even these, so a run waits for as long as it may.
QUESTION_SECONDS = 10
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 60


class UMBridge(Solver):
    """A model that a server offers by the UM-Bridge protocol. Give it to `Study.run`.

    The inputs fill the model's input vectors in order, and its output vectors, end to end, fill the
    outputs. An error of the model's fails the run. If the server is down, the run stays pending.

    Args:
        url: The server's, such as `"http://localhost:4242"`.
        model: The model's name there.
        config: Passed on as it is. This is where a model takes its level.
        timeout: The seconds after which a run has failed.
        retries: How many more attempts a failed run gets, and how often a server that is down is
            called again, at doubling intervals.
        outputs: Where an output is in the reply, as in `{"drag": {"key": "output.0.2"}}`, if the
            model gives more than the study wants; or `False` for one that it never gives.
        concurrent: How many runs the server can make at once, for all levels together. UM-Bridge's
            own servers make one, and time in their queue would count towards the timeout.
    """

    def __init__(
        self,
        url: str,
        model: str = "forward",
        *,
        config: Mapping[str, object] | None = None,
        timeout: float | None = None,
        retries: int = 0,
        outputs: Mapping[str, object] | None = None,
        concurrent: int = 1,
    ) -> None:
        self._url, self._server = _checked_url(url)
        if not isinstance(model, str):
            raise InputError(f'model is {model!r}; give its name, such as "forward"')
        try:
            self._request = json.loads(
                json.dumps({"name": model, "config": {**(config or {})}}, allow_nan=False)
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"config must be a table that JSON can hold: {error}") from None
        self._timeout = None if timeout is None else positive("timeout", timeout)
        self.retries = whole("retries", retries, 0)
        self.sources: Sources = sources_of(outputs)
        for name, source in self.sources.items():
            if source is not None and (source.file or not isinstance(source.rule, JsonKey)):
                raise InputError(f'outputs.{name} is read from a reply; use a key, as "output.0.2"')
        self.server: tuple[str, int] = (self._server, whole("concurrent", concurrent, 1))
        self._sizes: tuple[list[int], list[int]] | None = None

    def __repr__(self) -> str:
        return f"UMBridge({self._server!r}, {self._request['name']!r})"

    def identify(self, study: Path | None) -> None:
        self.parts = {CALL: digest_of(json.dumps(self._request, sort_keys=True))}

    def check(self, space: Space, outputs: Outputs, local: bool) -> None:
        check_sources(self.sources, outputs)
        if local:
            with suppress(Unreachable):  # It may be up by the time that it is needed.
                self._checked_sizes(space.names, outputs, None, QUESTION_SECONDS)

    def probe(self, job: Job) -> None:
        try:
            self._checked_sizes(list(job.inputs), job.outputs, job, QUESTION_SECONDS)
        except Unreachable as error:
            raise InputError(f"{self._server} does not answer: {error}") from None

    def attempt(self, job: Job, folder: Path | None) -> Outcome:
        for number in range(self.retries + 1):
            try:
                with or_temporary(folder) as used:
                    return self._evaluate(job, used)
            except Unreachable as error:
                reason = f"{self._server} does not answer: {error}"
                pause(job, min(FIRST_PAUSE * 2**number, LONGEST_PAUSE))
        return interruption(reason)

    def recover(self, job: Job, folder: Path) -> Outcome | None:
        if (ending := read_record(job, folder / EXIT)) is None:
            return None
        read = outcome_in(folder, job, self.sources, Answer(RESPONSE, _in_order), RESPONSE)
        return read._replace(seconds=ending["seconds"], solver=ending["solver"])

    def _evaluate(self, job: Job, folder: Path) -> Outcome:
        end_turn = take_turn(*self.server, job)
        try:
            sizes = self._checked_sizes(list(job.inputs), job.outputs, job, self._timeout)
        except BaseException:
            end_turn()
            raise
        values, began = iter(job.inputs.values()), time.perf_counter()
        body = self._request | {"input": [list(map(float, islice(values, n))) for n in sizes[0]]}
        limit = SPARE_BYTES + BYTES_PER_VALUE * sum(sizes[1])
        try:
            reply = exchange(f"{self._url}/Evaluate", body, job, self._timeout, limit, end_turn)
        except TimeoutError:
            return failure(f"it passed its timeout of {self._timeout:g} s", self._timeout)
        seconds = time.perf_counter() - began
        write_whole(folder / RESPONSE, [reply.body])
        if error := _error_of(reply):
            return failure(f"the model gave {error}", seconds)
        ending = {"token": job.token, "solver": job.solver, "status": 0, "seconds": seconds}
        write_whole(folder / EXIT, [json.dumps(ending).encode()])
        return self.recover(job, folder) or failure("its reply could not be kept", seconds)

    def _checked_sizes(
        self, names: list[str], outputs: Outputs, job: Job | None, timeout: float | None
    ) -> tuple[list[int], list[int]]:
        """The lengths of the model's input and output vectors. It raises unless they fit."""
        model = f"the model {self._request['name']!r} at {self._server}"
        if self._sizes is None:
            info = self._ask("Info", None, job, timeout)
            if info.get("protocolVersion") != VERSION:
                version = info.get("protocolVersion")
                raise InputError(f"{self._server} speaks UM-Bridge {version}, and not {VERSION}")
            if not isinstance(models := info.get("models"), list) or (
                self._request["name"] not in models
            ):
                raise InputError(f"{model} is not there; its models are {models!r:.200}")
            taken, given = (
                _lengths(model, self._ask(path, self._request, job, timeout).get(key))
                for path, key in (("InputSizes", "inputSizes"), ("OutputSizes", "outputSizes"))
            )
            self._sizes = (taken, given)
        if sum(self._sizes[0]) != len(names):
            raise InputError(
                f"{model} takes vectors of {self._sizes[0]} values, but the inputs are {names};"
                " give one for each value, with equal bounds for any that is fixed"
            )
        wanted = without_rule(self.sources, outputs)
        if wanted and sum(self._sizes[1]) != (size := sum(output.size for output in wanted)):
            raise InputError(
                f"{model} gives vectors of {self._sizes[1]} values, but the outputs"
                f" {names_of(wanted)} have {size}; declare them all, or give each a key on this"
                ' level, such as "output.0.0"'
            )
        return self._sizes

    def _ask(
        self, path: str, body: object, job: Job | None, timeout: float | None
    ) -> dict[str, object]:
        try:
            reply = exchange(f"{self._url}/{path}", body, job, timeout, SPARE_BYTES)
        except TimeoutError:
            raise Unreachable(f"/{path} took over {timeout:g} s") from None
        if error := _error_of(reply):
            raise InputError(f"{self._server}/{path} gave {error}; is it a UM-Bridge server?")
        return _content(reply.body)


def _checked_url(url: object) -> tuple[str, str]:
    """The address; and the same without any password, since messages are stored."""
    with suppress(ValueError):
        parts = urlsplit(url.strip() if isinstance(url, str) else "")
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            shown = parts._replace(netloc=parts.netloc.rpartition("@")[2])
            return parts.geturl().rstrip("/"), shown.geturl().rstrip("/")
    raise InputError(f'url is {url!r}; give one such as "http://localhost:4242"')


def _content(body: bytes) -> dict[str, object]:
    """Servers may call it plain text, and may write a bare `nan`."""
    found = last_json(decoded(body).strip())
    return found if isinstance(found, dict) else {}


def _error_of(reply: Reply) -> str:
    content = _content(reply.body)
    if isinstance(error := content.get("error"), dict):
        return f"the error {error.get('type')}: {error.get('message')!s:.300}"
    if reply.status != 200 or not content or error:
        text = " ".join(decoded(reply.body)[:300].split())
        return f"status {reply.status} and {text!r}"
    return ""


def _lengths(model: str, sizes: object) -> list[int]:
    if not isinstance(sizes, list) or not all(isinstance(n, int) and n >= 0 for n in sizes):
        raise InputError(f"{model} gives its sizes as {sizes!r:.80}")
    return sizes


def _in_order(outputs: Outputs, wanted: Outputs, path: Path) -> Found:
    vectors = _content(path.read_bytes()).get("output")
    if not isinstance(vectors, list) or not vectors:
        raise InputError("its reply has no output")
    values = np.concatenate([numbers("its reply", vector).ravel() for vector in vectors])
    if len(values) != (size := sum(output.size for output in wanted)):
        raise InputError(f"its reply has {len(values)} values, but {names_of(wanted)} have {size}")
    return Found(unflattened(wanted, values), "in order")
