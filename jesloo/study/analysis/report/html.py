"""HTML from the templates. Every value is escaped, so users' text stays text."""

import math
from functools import cache

import jinja2

from jesloo.study.records.ledger import Ledger


def render(template: str, **values: object) -> str:
    """A template of `templates/`, filled in."""
    return _environment().get_template(template).render(values)


def summary_html(ledger: Ledger) -> str:
    """The inputs and the runs, as a fragment. It needs no fit, so it is instant."""
    return render("summary.html", study=ledger)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(str(__package__)),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = lambda x, form=".6g": "" if math.isnan(x) else f"{x:{form}}"
    return environment
