"""Random numbers and tables among random text: a rule gives the right value, or a refusal."""

import random

import numpy as np
import pytest
from drivers import reading

CASES = 400
NAMES = ["time", "lift", "drag", "pressure", "Cd", "Cl", "flow", "head", "Temp", "stress"]
WORDS = [*NAMES, "the", "solver", "profile", "against", "done", "mesh", "results", "of", "step"]


def written(rng):
    """A number as some solver writes it, with the value that the text has."""
    sign, exponent = rng.choice(["", "-"]), rng.choice([-104, -12, -3, -1, 2, 5, 11])
    mantissa = f"{rng.uniform(1, 9.9):.{rng.randint(1, 6)}f}"
    forms = ["{}e{:+03d}", "{}E{:+04d}", "{}D{:+03d}", "{}{:+d}"]
    if rng.random() < 0.4:
        return (text := f"{sign}{rng.uniform(0, 99999):.{rng.choice([1, 2, 4])}f}"), float(text)
    return sign + rng.choice(forms).format(mantissa, exponent), float(
        f"{sign}{mantissa}e{exponent}"
    )


def phrase(rng, least=1, most=6):
    words = rng.choices(WORDS, k=rng.randint(least, most))
    return " ".join(words)


def chatter(rng):
    """A title, a comment or a footer."""
    number = rng.choice([f"{rng.randint(1, 500)}", f"{rng.uniform(0, 99):.2f}"])
    return rng.choice(
        [
            "",
            "-" * 20,
            "&",
            f"# {phrase(rng)}",
            f"# Probe {rng.randint(0, 3)} (0.3 0.5 {number})",
            f"Elapsed: {number}",
            f"Loop time of {number} on 1 procs for 100 steps",
            f"{number} iterations were needed by the solver today",
            phrase(rng).capitalize(),
            f"{phrase(rng, 2).capitalize()} = {number}",
        ]
    )


def some(rng, most):
    return [chatter(rng) for _ in range(rng.randint(0, most))]


def table(rng, names, rows):
    """A table's lines, and its values."""
    cells = [[(f"{n + 1}", n + 1), *(written(rng) for _ in names[1:])] for n in range(rows)]
    separator = rng.choice([" ", "   ", "\t", ",", ", ", ";", "fixed"])
    mark, units = rng.choice(["", "", "# ", "#", "% "]), rng.choice(["", "", "beside", "below"])
    header = [f"{name} (m/s)" if units == "beside" else name for name in names]
    texts = [header, *[["[m]"] * len(names)] * (units == "below")]
    texts += [[text for text, _ in row] for row in cells]
    if separator == "fixed":  # The widest number of a column touches the one before, by its sign.
        widths = [max(len(row[k]) + (row[k][0] != "-") for row in texts) for k in range(len(names))]
        lines = ["".join(map(str.rjust, row, widths)) for row in texts]
    else:
        lines = [separator.join(row) for row in texts]
    lines[0] = mark + lines[0]
    return lines, np.array([[value for _, value in row] for row in cells])


def column_case(rng):
    names, rows = rng.sample(NAMES, rng.randint(2, 5)), rng.randint(1, 6)
    lines, values = table(rng, names, rows)
    others = [name for name in NAMES if name not in names]
    below = table(rng, others[: rng.randint(2, 5)], rng.randint(1, 3))[0] * (rng.random() < 0.3)
    index = rng.randrange(1, len(names))
    rule = {"column": names[index] if rng.random() < 0.7 else index + 1}
    rule, expected = rng.choice(
        [
            (rule, values[-1, index]),
            (rule | {"shape": [rows]}, values[:, index]),
            (rule | {"reduce": "absmax"}, np.abs(values[:, index]).max()),
        ]
    )
    return [*some(rng, 3), *lines, *some(rng, 2), *below, *some(rng, 2)], rule, expected


def label_case(rng):
    name, other = rng.sample(NAMES, 2)
    text, value = written(rng)
    if rng.random() < 0.3:
        mantissa, exponent = f"{rng.uniform(1, 9):.3f}", rng.randint(-9, 9)
        text = rng.choice(["{}D{:+03d}", "{}{:+04d}", "{}x10^{}", "3*{}e{}"]).format(
            mantissa, exponent
        )
        value = float(f"{mantissa}e{exponent}")
    sign, end = rng.choice([" = ", "=", ": ", "   =   "]), rng.choice(["", " N", ",", " (ok)"])
    rivals = [
        f"{other}/{name}",
        f"{other} {name}",
        f"{name}_{other}",
        f"d{name}",
        f"{name}({other})",
    ]
    later = [f"{rival} = {written(rng)[0]}" for rival in rng.sample(rivals, rng.randint(0, 3))]
    earlier = [f"{name}{sign}{written(rng)[0]}"] * rng.randint(0, 2)
    start = rng.choice(["", "  ", f"{other} = 1.5  ", "[info] ", "iteration 7, "])
    lines = [*some(rng, 2), *earlier, f"{start}{name}{sign}{text}{end}", *later, *some(rng, 2)]
    return lines, {"label": rng.choice([name, f"{name} ="])}, value


@pytest.mark.parametrize(("case", "least_read"), [(column_case, 0.75), (label_case, 0.9)])
def test_a_rule_gives_the_right_value_or_a_refusal_and_seldom_a_refusal(tmp_path, case, least_read):
    read = 0
    for seed in range(CASES):
        lines, rule, expected = case(random.Random(seed))
        text = "\n".join(lines) + "\n"
        returned = reading(tmp_path, text, **rule).returned
        if returned.outputs:
            assert np.array_equal(returned.outputs["v"], expected), f"{seed} {rule}\n{text}"
        else:
            assert returned.reason
        read += bool(returned.outputs)
    assert read >= least_read * CASES
