"""The entries that a call asks for, which are the forms or a function of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._backends.interface import Array
from ..._estimate import Estimate
from ..._linalg.factor.base import Bounded
from ..._linalg.forms import Contrasts
from ..._sampling.intervals import tolerance_at
from ..._sampling.run import Run
from ..._sampling.settings import Settings


class FormsQuestion(NamedTuple):
    """The forms of these contrasts, or the electrical closeness that follows from L⁺'s diagonal.

    The resistances from node i to all n nodes add up to n·fᵢ, where fᵢ is entry i of the diagonal
    plus the mean of all. The closeness is 1 / (n·fᵢ).
    """

    contrasts: Contrasts
    closeness: bool = False

    def reported(self, f: Array) -> Array:
        """Return the entries of the answer, from the forms or for closeness from the fᵢ."""
        with np.errstate(divide="ignore"):
            return 1 / f / len(f) if self.closeness else f

    def allowed_error(self, f: Array, settings: Settings) -> Array:
        """Return how far each form, or each fᵢ, may be off for its entry to meet the tolerance."""
        if not self.closeness:
            return tolerance_at(f, settings)
        share = settings.rtol + settings.atol * len(f) * f
        return f * (share / (1 + share))

    def exact(self, run: Run, forms: Bounded) -> Estimate:
        """Return the answer from forms that needed no sampling."""
        value, error, _ = forms
        if self.closeness:
            f, error = value + value.mean(), error + error.mean()
            value = self.reported(f)
            error = self.reported(np.maximum(f - error, 0)) - value
        return run.exact(value, error, name="factorisation")
