"""The arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The study's folder.")]
Code = Annotated[
    Path | None,
    typer.Option("--config", metavar="CONFIG", help="The config, for the functions that it names."),
]
File = Annotated[Path, typer.Argument(metavar="FILE", help="CSV, text or .xlsx; - for stdin.")]
OutputName = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which output, if there are several.")
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The study's folder.", show_default="results/CONFIG's name"),
]
Seed = Annotated[int | None, typer.Option(help="Use this seed, not the config's.")]


def study_folder(config: Path, out: Path | None) -> Path:
    return out or Path("results") / config.stem
