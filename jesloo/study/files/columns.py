"""What outputs are called in a table: in jesloo's own, and in Dakota's."""

import re
from collections.abc import Sequence

from jesloo._support.errors import InputError
from jesloo.space.outputs import UNNAMED, Output, Outputs
from jesloo.study.files.decoding import folded

OWN_COLUMNS = ("id", "level", "status", "cost", "se", "reason", "seed")
COUNTER, INTERFACE = "eval_id", "interface"
# Dakota's names for variables and for responses that have been given none.
DEFAULT_VARIABLE = re.compile(r"(?:[cd][a-z]*[ds]v|[a-z]+uv|d[ds][a-z]+v)_\d+")
DEFAULT_RESPONSE = re.compile(r"(?:response_fn|obj_fn|least_sq_term|nln_(?:in)?eq_con)(?:_\d+)?")


def value_columns(output: Output) -> list[str]:
    """A number's name. An array has `name[0]`, `name[1]` and so on, with its last axis fastest."""
    name = output.name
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
        return ["response_fn_1"]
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
    theirs = [""] if outputs == UNNAMED else list(map(folded, response_names(outputs)))
    renamed = dict(zip(theirs, ours, strict=True))
    names = list(map(folded, inputs))
    given = {heading.casefold() for heading in header}
    known = {name.casefold() for name in (COUNTER, INTERFACE, *names, *theirs)}
    others = [heading for heading in header if heading.casefold() not in known]
    variables = list(filter(DEFAULT_VARIABLE.fullmatch, others))
    responses = [heading for heading in others if heading not in variables]
    if outputs != UNNAMED or len(responses) > 1:  # A lone response is the only output.
        responses = list(filter(DEFAULT_RESPONSE.fullmatch, responses))
    # Names that match come first, and Dakota's defaults then stand for the rest in order.
    for defaults, wanted in ((variables, names), (responses, theirs)):
        absent = [renamed.get(name, name) for name in wanted if name.casefold() not in given]
        if len(defaults) == len(absent):
            renamed |= dict(zip(defaults, absent, strict=True))
    for output in outputs:  # A longer field must show as one, and not be cut short.
        beyond = f"{output.name}_{output.size + 1}"
        renamed |= {folded(beyond): f"{output.name}[{output.size}]"} if output.shape else {}
    return [renamed.get(heading, heading) for heading in header]
