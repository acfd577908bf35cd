"""The default strategy."""

from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import Array

from jesloo.criteria.surprise import surprise
from jesloo.design.variance import IntegratedVariance
from jesloo.emulators.ensemble import Ensemble


@dataclass(frozen=True)
class LOOGain(IntegratedVariance):
    """The run that removes the most top-level error per unit cost, as LOO errors locate it.

    The variance that a run would remove is summed over the space, and weighted at each place by
    how far the nearby leave-one-out errors exceed their variance.

    Attributes:
        upper_share: The least share of the spend that goes to the levels above the first.
        partners: When an upper-level run comes with one below: `"needed"` or `"always"`.
    """

    name: ClassVar[str] = "loogain"

    def weights(self, emulator: Ensemble, reference: Array) -> Array:
        """How much the error counts at `(r, d)` points of the unit cube. Override it to steer.

        With several outputs it is called for each number, and for each of an array's coefficients.
        """
        return surprise(emulator, reference)
