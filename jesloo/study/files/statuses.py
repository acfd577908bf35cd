"""What the words in a table's `status` column say of a run."""

import re
import unicodedata
from typing import Literal

from jesloo._support.errors import InputError

Status = Literal["finished", "failed", "left out"]

# Lower case, with nothing between words. Slurm's job states are among them.
WORDS: dict[Status, str] = {
    # An export says "pending", and users fill in its y without changing that.
    "finished": (
        "finished ok okay success successful succeeded done complete completed converged pass"
        " passed valid true yes pending"
    ),
    "failed": (
        "failed fail failure crashed crash error errored timeout timedout killed aborted abort"
        " cancelled canceled diverged notconverged unconverged invalid false no nodefail bootfail"
        " outofmemory oom deadline preempted"
    ),
    # The last two are an export's words for a run that says nothing of its point.
    "left out": "running queued submitted started waiting inprogress completing givenup withdrawn",
}
MEANINGS = {word: status for status, words in WORDS.items() for word in words.split()}


def status_of(text: str) -> Status:
    """A blank leaves it to the output."""
    word = re.sub(r"[\s_.!+-]", "", unicodedata.normalize("NFKC", text).casefold()) or "finished"
    if word not in MEANINGS:
        raise InputError(
            f'status is {text[:80]!r}, which is not a known word; use "finished", "failed" or'
            ' "running", or rename the column if it is not the runs\' status'
        )
    return MEANINGS[word]
