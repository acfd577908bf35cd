"""Numbers and names with their units, for people to read. Nothing is ever converted."""

MOST_NAMED = 6


def quantity(value: float, unit: str, digits: int = 4) -> str:
    """A number with its unit, if it has one."""
    shown = f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"  # So 12,300 has no exponent.
    return f"{shown} {unit}".rstrip()


def labelled(name: str, unit: str) -> str:
    """A name as an axis or a column has it."""
    return f"{name} ({unit})" if unit else name


def listed(items: list[str]) -> str:
    """Items joined as in a sentence."""
    if len(items) > MOST_NAMED + 1:
        items = [*items[:MOST_NAMED], f"{len(items) - MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
