"""`jesloo serve`."""

import asyncio
import ipaddress
import signal
from contextlib import suppress
from typing import Annotated

import typer

from jesloo._support.checks import from_extra
from jesloo._support.compute import computing
from jesloo._support.errors import InputError
from jesloo.cli.arguments import Folder
from jesloo.cli.console import console, doing
from jesloo.cli.machine import use_compilation_cache
from jesloo.cli.validation import emulated
from jesloo.space.space import Space
from jesloo.study import Study
from jesloo.study.analysis.serving.model import NAME, Model


def serve(
    folder: Folder,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any that is free.")] = 4242,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Listen here. Anyone who reaches it may ask.")
    ] = "127.0.0.1",
) -> None:
    """Offer the emulator, with gradients, as the UM-Bridge model `forward`."""
    from_extra("aiohttp", "aiohttp")
    from jesloo.study.analysis.serving import server

    if not host.strip():  # That would mean every interface.
        raise InputError("--host is empty; give an address, such as 127.0.0.1")
    use_compilation_cache()
    study = Study.open(folder)
    with doing("Fitting the emulator"), computing():
        names = emulated(study) or list(study.outputs)  # With none, `emulator` says why.
        model = Model(Space(study.inputs), {name: study.emulator(output=name) for name in names})

    def started(address: str, bound: int) -> None:
        url = f"http://{f'[{address}]' if ':' in address else address}:{bound}"
        console.print(f"The model {NAME!r} takes {list(study.inputs)}, and gives {names}.")
        if not ipaddress.ip_address(address).is_loopback:
            console.print("Other machines can reach it, and it asks for no password.", style="red")
        console.print(f"Serving on {url} until Ctrl-C.")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        asyncio.run(server.serve(model, host, port, started))
