"""What outputs are called in a table: in jesloo's own, and in Dakota's."""

from collections.abc import Sequence

from jesloo._support.errors import InputError
from jesloo.space.outputs import UNNAMED, Output, Outputs
from jesloo.study.files.decoding import folded

OWN_COLUMNS = ("id", "level", "status", "cost", "se", "reason", "seed")
COUNTER, INTERFACE = "eval_id", "interface"
# Dakota's names for responses that have been given none.
DEFAULT_NAMES = ("response_fn_{}", "obj_fn_{}", "least_sq_term_{}")


def value_columns(output: Output, name: str | None = None) -> list[str]:
    """A number's name. An array has `name[0]`, `name[1]` and so on, with its last axis fastest."""
    name = output.name if name is None else name
    return [f"{name}[{index}]" for index in range(output.size)] if output.shape else [name]


def error_column(outputs: Outputs, output: Output) -> str:
    """The heading of a number's standard error."""
    return "se" if len(outputs) == 1 else f"{output.name}_se"


def check_distinct(inputs: Sequence[str], outputs: Outputs) -> None:
    """Refuse an output whose column would be taken for another's."""
    if outputs == UNNAMED:  # An input may be called y too, and their order tells them apart.
        return
    taken = dict.fromkeys(map(folded, inputs), "an input")
    taken |= {f"{folded(output.name)}_se": f"{output.name}'s standard error" for output in outputs}
    for output in outputs:
        name = folded(output.name)
        other = "one of jesloo's own columns" if name.lower() in OWN_COLUMNS else taken.get(name)
        if other:
            raise InputError(f"outputs has {output.name!r}, which in a table is {other}; rename it")
        taken |= dict.fromkeys([name, f"{name}[0]"], "another output")


def response_names(outputs: Outputs) -> list[str]:
    """Dakota's name for each value. A field's are numbered from 1."""
    if outputs == UNNAMED:
        return [DEFAULT_NAMES[0].format(1)]
    return [
        f"{output.name}_{index + 1}" if output.shape else output.name
        for output in outputs
        for index in range(output.size)
    ]


def own_headings(header: list[str], inputs: Sequence[str], outputs: Outputs) -> list[str]:
    """The header of Dakota's table of runs, in jesloo's words. Any other is left as it is."""
    if not header or header[0] != COUNTER:
        return header
    ours = [folded(heading) for output in outputs for heading in value_columns(output)]
    theirs = list(map(folded, response_names(outputs)))
    known = {COUNTER, INTERFACE, *(folded(name).casefold() for name in inputs)}
    others = [heading for heading in header if heading.casefold() not in known]
    numbered = [[name.format(index + 1) for index in range(len(ours))] for name in DEFAULT_NAMES]
    if others in numbered or (outputs == UNNAMED and len(others) == 1):
        theirs = others
    elif outputs == UNNAMED:  # Which of several responses is meant is for the user to say.
        return header
    renamed = dict(zip(theirs, ours, strict=True))
    for output in outputs:  # A longer field must show as one, and not be cut short.
        beyond = f"{output.name}_{output.size + 1}"
        renamed |= {folded(beyond): f"{output.name}[{output.size}]"} if output.shape else {}
    return [renamed.get(heading, heading) for heading in header]
