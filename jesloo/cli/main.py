"""The commands and their arguments."""

import gc
import logging
import sys
from typing import Annotated

import typer

from jesloo import __version__
from jesloo._support.errors import InputError
from jesloo.cli import by_hand, questions, sweeps
from jesloo.cli.amend import amend
from jesloo.cli.arguments import ConfigPath, Out, Seed, study_folder
from jesloo.cli.check import check
from jesloo.cli.console import ConsoleHandler, console
from jesloo.cli.machine import use_only_the_cpu
from jesloo.cli.new import new
from jesloo.cli.report import report, save_emulator
from jesloo.cli.reread import reread
from jesloo.cli.serve import serve

OBJECTS_BETWEEN_COLLECTIONS = 100_000
# A simulator that these call may want JAX's accelerator, so each decides for itself.
CALL_SIMULATORS = ("run", "check", "sweep")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def jesloo(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Choose where to run a multi-level simulator next, and at which level."""
    if context.invoked_subcommand not in CALL_SIMULATORS:
        use_only_the_cpu()


@app.command()
def run(config: ConfigPath, out: Out = None, seed: Seed = None) -> None:
    """Run a study to its end. The same command resumes it."""
    from jesloo.cli.run import run_study  # Loads Matplotlib, which other commands do not need.

    run_study(config, study_folder(config, out), seed)


COMMANDS = (
    new,
    check,
    amend,
    reread,
    *by_hand.COMMANDS,
    *questions.COMMANDS,
    report,
    save_emulator,
    serve,
)
for command in (*COMMANDS, *sweeps.COMMANDS):
    app.command()(command)


def main() -> None:
    """Run the command line. A user's mistake exits with status 2, and no traceback."""
    logging.getLogger("jesloo").addHandler(ConsoleHandler())
    logging.getLogger("jesloo").propagate = False
    # Tracing and drawing make millions of small objects, and few cycles among them.
    gc.freeze()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    try:
        app(prog_name="jesloo")
    except (InputError, OSError) as error:
        console.print(f"Error: {error}", style="red")
        sys.exit(2)
    finally:
        gc.freeze()  # Python would search them all once more as it exits.
