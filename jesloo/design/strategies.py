"""The strategies by name."""

from jesloo.design.esloo import ESLOO
from jesloo.design.loogain import LOOGain
from jesloo.design.strategy import Strategy
from jesloo.design.variance import IntegratedVariance, MaxVariance
from jesloo.errors import InputError

STRATEGIES: dict[str, type[Strategy]] = {
    kind.name: kind for kind in (LOOGain, ESLOO, IntegratedVariance, MaxVariance)
}
DEFAULT_STRATEGY = LOOGain.name


def as_strategy(strategy: str | Strategy) -> Strategy:
    """A strategy from its name, with its default options, or as given."""
    if isinstance(strategy, str) and strategy in STRATEGIES:
        return STRATEGIES[strategy]()
    if isinstance(strategy, Strategy) and not isinstance(strategy, type):
        return strategy
    names = ", ".join(f'"{name}"' for name in STRATEGIES)
    raise InputError(f"strategy is {strategy!r}; use one of {names}")
