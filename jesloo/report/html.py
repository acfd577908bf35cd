"""HTML from the templates. Every value is escaped, so users' text stays text."""

import math
from collections import Counter
from functools import cache
from typing import Any

import jinja2

from jesloo.records.description import Description
from jesloo.records.ledger import Ledger


def render(template: str, **values: Any) -> str:
    """A template of `templates/`, filled in."""
    return _environment().get_template(template).render(values)


def summary(ledger: Ledger, description: Description) -> str:
    """The inputs and the runs, as a fragment."""
    counts = Counter((run.level, run.status) for run in ledger.runs)
    return render("summary.html", ledger=ledger, settings=description, counts=counts)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jesloo.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = lambda x, form=".6g": "" if math.isnan(x) else f"{x:{form}}"
    return environment
