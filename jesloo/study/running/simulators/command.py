"""A program as a simulator."""

import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from jesloo._support.checks import positive, suggestion, whole
from jesloo._support.errors import InputError
from jesloo.space.outputs import Outputs
from jesloo.space.space import Space
from jesloo.study.records.returned import Returned
from jesloo.study.running.decks.deck import Deck, Files
from jesloo.study.running.decks.protocols import LOG, Dakota, Protocol
from jesloo.study.running.decks.template import Template
from jesloo.study.running.readers.freshness import GIVEN, note_given
from jesloo.study.running.readers.printed import last_line, tail
from jesloo.study.running.readers.reading import without_rule
from jesloo.study.running.readers.sources import Sources, check_sources, sources_of
from jesloo.study.running.simulators.arguments import BUILT_IN, Argument, Arguments, values_of
from jesloo.study.running.simulators.folders import (
    EXIT,
    lock_file,
    or_temporary,
    outcome_in,
    read_record,
)
from jesloo.study.running.simulators.processes import Child, failure_of
from jesloo.study.running.simulators.simulator import Job, Outcome, Solver, digest_of, full_disk
from jesloo.study.running.simulators.staging import Staging, unlink_mirror
from jesloo.study.running.simulators.supervisor import Exit, Order

PROTOCOLS = {"dakota": Dakota}
FULL_DISK = re.compile("No space left on device|Disk quota exceeded", re.IGNORECASE)
LEAST_FREE_BYTES = 2**16


class Command(Solver):
    """A program, with its input decks and the rules for its results. Give it to `Study.run`.

    No shell is involved. Each attempt works in a new folder, `runs/ID` in the study's, which keeps
    `stdout.txt` and `stderr.txt`. In a study with no folder, it is a temporary one.

    An output with no rule is read from what the program prints: a number on the last line, a JSON
    object at the end, or `name = value`.

    Args:
        argv: The program and its arguments. `{name}` stands for that input's value, and `{id}`,
            `{level}` and `{seed}` for the run's. `{{name}}` gives `{name}` itself.
        timeout: The seconds after which the program and all its descendants are ended.
        retries: How many more attempts a failed run gets. It is charged once.
        base: The folder to which all paths are relative; by default the current one. An argument
            is such a path if it names a file there, or a folder and has a slash. Each run gets its
            own copy, unless it is a program, read-only or very large.
        templates: For each file to write in the run's folder, the deck that it is made from. There
            `{{ name }}` stands for a value, and `{{ name:10.4f }}` gives it a format.
        copy: Files and folders to copy into the run's folder: a list, or a table like `templates`.
        link: The same for large ones that the program only reads.
        outputs: How to read each output, as in `{"drag": {"label": "Cd ="}}`: by a `label`, a
            `pattern`, a JSON `key` or a table's `column`, in a `file` or in what it prints. `False`
            is for an output that this level never gives.
        protocol: `"dakota"`, for a driver that reads Dakota's parameters file and writes its
            results file. Their names are added to `argv`.
    """

    def __init__(
        self,
        argv: Sequence[str | os.PathLike[str]],
        *,
        timeout: float | None = None,
        retries: int = 0,
        base: str | os.PathLike[str] = ".",
        templates: Files = None,
        copy: Files = None,
        link: Files = None,
        outputs: Mapping[str, object] | None = None,
        protocol: str | None = None,
    ) -> None:
        self._arguments = Arguments(argv)
        self._timeout = None if timeout is None else positive("timeout", timeout)
        self._base = Path(base).absolute()
        self.retries = whole("retries", retries, 0)
        if protocol is not None and str(protocol) not in PROTOCOLS:
            raise InputError(f"protocol is {protocol!r}; {suggestion(str(protocol), PROTOCOLS)}")
        self._protocol = Protocol() if protocol is None else PROTOCOLS[protocol]()
        self._deck = Deck(self._base, templates, copy, link)
        self.sources: Sources = sources_of(outputs)
        self.digest = digest_of(self._arguments.texts, protocol, self._deck.definition())

    def __repr__(self) -> str:
        return f"Command({self._arguments.texts})"

    @property
    def templates(self) -> Mapping[str, Template]:
        return self._deck.templates

    def with_sources(self, shared: Sources) -> Self:
        if self._protocol.answer.file != LOG or shared.keys() <= self.sources.keys():
            return self
        return self.reading_by({**shared, **self.sources})

    def check(self, space: Space, outputs: Outputs, local: bool) -> None:
        self._arguments.check([*space.field_names, *BUILT_IN])
        for template in self.templates.values():
            template.fields([*space.field_names, *BUILT_IN])
        for point in space.trials():
            self._arguments.check_text(space.fields(point))
        check_sources(self.sources, outputs)
        words = [*space.names, *(name for entry in space.inputs for name in entry.choices)]
        self._protocol.check(words, without_rule(self.sources, outputs))
        for file in self._result_files():
            if link := self._deck.link_at(file):
                raise InputError(
                    f"{file} is to be read, but {link} is a link that all runs share; copy it"
                )
        if local:
            self._check_program()

    def unused(self, space: Space) -> list[str]:
        if self._protocol.passes_inputs:
            return []
        known, templates = [*space.field_names, *BUILT_IN], self.templates.values()
        used = {field.name for each in templates for field in each.fields(known)}
        used |= set(filter(self._arguments.uses, known))
        return [entry.name for entry in space.inputs if used.isdisjoint(entry.fields(entry.low))]

    def attempt(self, job: Job, folder: Path | None) -> Outcome:
        with or_temporary(folder) as used:
            return self._run(job, used)

    def recover(self, job: Job, folder: Path) -> Outcome | None:
        if (ending := read_record(job, folder / EXIT)) is None:
            return None
        if self._deck.has_copies and not (folder / GIVEN).exists():
            return None  # Without that list, an old result could pass for this run's.
        unlink_mirror(self._base, folder)
        return self._outcome(ending, job, folder)

    def _run(self, job: Job, folder: Path) -> Outcome:
        program, *arguments = self._arguments.filled(job, self._split)
        paths = [part.path for part in arguments if part.path]
        staging = Staging(self._base, folder, paths, self._result_files())
        lock = lock_file(job, "attempt")
        order = Order(
            argv=[
                self._program(program, folder),
                *(part.text + (part.path and staging.place(part.path)) for part in arguments),
                *self._protocol.arguments,
            ],
            folder=str(folder),
            record=str(folder / EXIT),
            lock=None if lock is None else str(lock),
            token=job.token,
            environment=self._protocol.environment(self._base),
        )
        self._deck.write(folder, values_of(job), self._result_files())
        self._protocol.write(folder, job.id, job.named, without_rule(self.sources, job.outputs))
        try:
            staging.make()
            note_given(folder, self.templates)
            child = Child(order)
            with child.working(job, self._timeout):
                child.receive()
        finally:
            warning = staging.clear()
        outcome = self._outcome(child.exit, job, folder)._replace(warning=warning)
        is_cut_short = outcome.reason and not outcome.interrupted
        if is_cut_short and shutil.disk_usage(folder).free < LEAST_FREE_BYTES:
            (folder / EXIT).unlink(missing_ok=True)  # Or it would count as failed later.
            return full_disk(outcome.reason)
        return outcome

    def _outcome(self, ending: Exit, job: Job, folder: Path) -> Outcome:
        if (outcome := failure_of(ending, job)) is None:
            read = outcome_in(folder, job, self.sources, self._protocol.answer, LOG)
            outcome = read._replace(seconds=ending["seconds"])
        elif not ending["reason"]:
            said = next(filter(None, (last_line(folder / log) for log in ("stderr.txt", LOG))), "")
            reason = outcome.reason + (said and f", after {said!r}")
            outcome = outcome._replace(returned=Returned(reason=reason))
        logs = (tail(folder / log) for log in ("stderr.txt", LOG) if outcome.reason)
        return full_disk(outcome.reason) if any(map(FULL_DISK.search, logs)) else outcome

    def _result_files(self) -> list[str]:
        return [source.file for source in self.sources.values() if source and source.file]

    def _split(self, argument: str) -> Argument:
        """What the run's folder has, or will have, is meant before its namesake in the base."""
        option = argument[: argument.find("=") + 1] if argument.startswith("-") else ""
        path = argument.removeprefix(option)
        full = os.path.join(self._base, path)
        is_path = os.path.isfile(full) or ("/" in path and os.path.isdir(full))
        is_result = Path(os.path.normpath(path)).as_posix() in self._result_files()
        if is_path and not is_result and not self._deck.has(path):
            return Argument(option, path)
        return Argument(argument)

    def _program(self, argument: Argument, folder: Path) -> str:
        origin = self._deck.origin(argument.text)
        if isinstance(origin, Template) or (origin is not None and origin.is_file()):
            return str(folder / argument.text)
        return argument.text + (argument.path and os.path.join(self._base, argument.path))

    def _check_program(self) -> None:
        name = self._arguments.texts[0]
        program = self._program(self._split(name), self._base)
        origin = self._deck.origin(name)
        if isinstance(origin, Template):
            program = str(self._base / origin.name)
        elif origin is not None and origin.is_file():
            program = str(origin)
        if "{" not in program and shutil.which(program) is None:
            cause = "is not executable; chmod +x it" if os.path.isfile(program) else "is not found"
            raise InputError(f"the command's program, {name}, {cause}")
