"""A program as a simulator."""

import glob
import json
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from jesloo._support.checks import MOST_LEVELS, positive, suggestion, whole
from jesloo._support.errors import InputError
from jesloo.space.outputs import Outputs
from jesloo.space.space import Space
from jesloo.study.records.events import CALL, Parts
from jesloo.study.records.migration import UNKNOWN, gather_results
from jesloo.study.records.returned import Returned
from jesloo.study.records.values import in_words
from jesloo.study.running.decks.deck import Deck, Files
from jesloo.study.running.decks.protocols import LOG, Dakota, Protocol
from jesloo.study.running.decks.template import Template
from jesloo.study.running.readers.freshness import GIVEN, note_given
from jesloo.study.running.readers.printed import last_line, tail
from jesloo.study.running.readers.reading import without_rule
from jesloo.study.running.readers.sources import Sources, check_sources, sources_of
from jesloo.study.running.simulators.arguments import BUILT_IN, Arguments, values_of
from jesloo.study.running.simulators.contents import Contents, digest_of, stamp_of
from jesloo.study.running.simulators.folders import (
    EXIT,
    lock_file,
    or_temporary,
    outcome_in,
    read_record,
)
from jesloo.study.running.simulators.processes import Child, failure_of
from jesloo.study.running.simulators.simulator import Job, Outcome, Solver, full_disk, halt
from jesloo.study.running.simulators.supervisor import Exit, Order

PROTOCOLS = {"dakota": Dakota}
FULL_DISK = re.compile("No space left on device|Disk quota exceeded", re.IGNORECASE)
LEAST_FREE_BYTES = 2**16
STREAMS = ("/dev/std", "/dev/fd/", "/proc/")  # Each process has its own.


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
        base: The folder to which the program and the paths below are relative; by default the
            current one. A run sees only these files, so an argument that names another is refused.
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
        self._call = digest_of(self._arguments.texts, protocol, self._deck.definition())
        self._contents = Contents()
        paths = self._arguments.paths({}).values()
        # What all runs share, and so none may write.
        self._shared = self._deck.links | {
            path: Path(path)
            for path in paths
            if os.path.isabs(path) and not (path.startswith(STREAMS) or os.path.isdir(path))
        }

    def __repr__(self) -> str:
        return f"Command({self._arguments.texts})"

    @property
    def templates(self) -> Mapping[str, Template]:
        return self._deck.templates

    def with_sources(self, shared: Sources) -> Self:
        if self._protocol.answer.file != LOG or shared.keys() <= self.sources.keys():
            return self
        return self.reading_by({**shared, **self.sources})

    def identify(self, study: Path | None) -> None:
        if study is not None:
            self._deck.check_outside(study)
        templates = {each.name: digest_of(each.text) for each in self.templates.values()}
        self.parts = {CALL: self._call, **templates, **self._files()}
        # A worker may have a path of its own, so only the driver looks there.
        name = self._arguments.texts[0]
        if name not in self.parts and not self._deck.has(name) and (found := shutil.which(name)):
            self.parts[name] = self._contents.digest(Path(found))

    def changed(self) -> list[str]:
        files = self._files().items() if self.parts else ()
        return [name for name, digest in files if digest != self.parts.get(name)]

    def check(self, space: Space, outputs: Outputs, local: bool) -> None:
        self._arguments.check([*space.field_names, *BUILT_IN])
        for template in self.templates.values():
            template.fields([*space.field_names, *BUILT_IN])
        for number, point in enumerate(space.trials()):
            self._arguments.check_text(fields := space.fields(point))
            values = {"id": 1, "level": 1 + number % MOST_LEVELS, "seed": 0, **fields}
            for argument, path in self._arguments.paths(values).items():
                self._check_path(argument, path)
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
        if ending["solver"] == UNKNOWN:
            gather_results(self._base, folder)
        elif self._deck.copies and not (folder / GIVEN).exists():
            return None  # Without that list, an old result could pass for this run's.
        return self._outcome(ending, job, folder)._replace(solver=ending["solver"])

    def _run(self, job: Job, folder: Path) -> Outcome:
        program, *arguments = self._arguments.filled(values_of(job))
        lock = lock_file(job, "attempt")
        order = Order(
            argv=[self._program(program, folder), *arguments, *self._protocol.arguments],
            folder=str(folder),
            record=str(folder / EXIT),
            lock=None if lock is None else str(lock),
            token=job.token,
            solver=job.solver,
            environment=self._protocol.environment(self._base),
        )
        self._deck.write(folder, values_of(job), self._result_files())
        self._protocol.write(folder, job.id, job.named, without_rule(self.sources, job.outputs))
        note_given(folder, self.templates)
        stamps = {name: stamp_of(path) for name, path in self._shared.items()}
        child = Child(order)
        with child.working(job, self._timeout):
            child.receive()
        if (outcome := self._outcome(child.exit, job, folder)).interrupted:
            return outcome
        if written := [at for at, path in self._shared.items() if stamp_of(path) != stamps[at]]:
            gave = in_words(outcome.returned.outputs, job.outputs, repr) or "nothing"
            outcome = halt(
                f"{written[0]}, which all runs share, changed while it ran. It gave {gave}, which"
                " may be another run's. If the solver writes there, use a name in the run's own"
                " folder, or copy in place of link"
            )
        elif outcome.reason and shutil.disk_usage(folder).free < LEAST_FREE_BYTES:
            outcome = full_disk(outcome.reason)
        if outcome.interrupted:
            (folder / EXIT).unlink(missing_ok=True)  # Or it would be collected later.
        return outcome

    def _outcome(self, ending: Exit, job: Job, folder: Path) -> Outcome:
        outcome = failure_of(ending, job)
        is_ignored = ending["status"] in self._protocol.ignored_statuses and not ending["reason"]
        has_answered = is_ignored and (folder / self._protocol.answer.file).is_file()
        if outcome is None or (has_answered and not outcome.interrupted):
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

    def _files(self) -> Parts:
        """The content of every file that it names. A program's name may have a field in it."""
        name = self._arguments.texts[0]
        pattern = "" if self._deck.has(name) else re.sub(r"\{[^{}]*\}", "*", glob.escape(name))
        found = ((at, self._base / at) for at in glob.glob(pattern, root_dir=self._base))
        programs = {at: path for at, path in found if path.is_file() and pattern != "*"}
        files = programs | self._deck.copies | self._shared
        return {name: self._contents.digest(path) for name, path in files.items()}

    def _check_path(self, argument: str, path: str) -> None:
        """Raise if an argument names a file that the run is not given, or that runs would share."""
        normal, full = Path(os.path.normpath(path)), os.path.join(self._base, path)
        if self._deck.has(path) or normal.as_posix() in self._result_files():
            return
        if path in self._shared or path.startswith(STREAMS) or not normal.name:
            return
        if os.path.isfile(full) or ("/" in path and os.path.isdir(full)):
            is_inside = not normal.is_absolute() and ".." not in normal.parts
            files = {normal.as_posix() if is_inside else normal.name: path}
            entry = json.dumps([path] if path in files and path == normal.name else files)
            raise InputError(
                f"the command has {argument!r}, but a run sees only the files that it is given. Add"
                f" copy = {entry.replace(': ', ' = ')}, or link if the solver only reads it"
                + f", and call it {normal.name}" * (not is_inside)
                + ". If it is an old result, move it away"
            )
        if normal.parts[0] == ".." and " " not in path:  # With a space, it may be a script.
            raise InputError(
                f"the command has {argument!r}, which all runs would share; use a name inside the"
                " run's folder"
            )

    def _program(self, name: str, folder: Path) -> str:
        """The deck's file of that name comes first, then the base's, and then one on the path."""
        origin = self._deck.origin(name)
        if isinstance(origin, Template) or (origin is not None and origin.is_file()):
            return str(folder / name)
        return full if os.path.isfile(full := os.path.join(self._base, name)) else name

    def _check_program(self) -> None:
        name = self._arguments.texts[0]
        program, origin = self._program(name, self._base), self._deck.origin(name)
        if isinstance(origin, Template):
            program = str(self._base / origin.name)
        elif origin is not None and origin.is_file():
            program = str(origin)
        if "{" not in program and shutil.which(program) is None:
            cause = "is not executable; chmod +x it" if os.path.isfile(program) else "is not found"
            raise InputError(f"the command's program, {name}, {cause}")
