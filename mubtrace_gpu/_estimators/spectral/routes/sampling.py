"""Lanczos quadrature of probes (Ubaru, Chen and Saad, 2017), going on from a pilot."""

from __future__ import annotations

import math
from dataclasses import replace

from ...._estimate import Estimate
from ...._sampling.run import Run
from ...._sampling.sampler import Shortcut
from ..advice import advised
from ..pilot import Pilot, extend

_LONG_PILOT = 32  # probes that the control variates of a long run are fitted to


def by_sampling(run: Run, pilot: Pilot, shortcut: Shortcut | None, remedies: list[str]) -> Estimate:
    """Return the sum. `remedies` are what the caller can do if Lanczos does not converge."""
    (forecast, trial), settings = pilot, run.settings
    assert trial is not None
    if trial.sampler.problem.means is not None and math.isfinite(forecast.needed):
        # Probes that will be drawn anyway may as well improve the slopes.
        ahead, stride = max(forecast.needed - forecast.count, 0), trial.sampler.stride
        left = (settings.samples or settings.max_samples) - run.samples
        certain = int(min(ahead if settings.samples else ahead / 2, left))
        trial = extend(run, trial, min(forecast.count + certain // stride * stride, _LONG_PILOT))
    forms, sampler = trial.forms, trial.sampler
    if forms.truncation.sum() > forms.rounding.sum():
        cause = f"that is the error of the quadrature after {sampler.steps} Lanczos steps"
        sampler.bias_advice = advised(cause, [*remedies, "loosen rtol or give an atol"])
    estimate = run.sample(trial.sampler, shortcut, trial.tally)
    if not trial.warning or not estimate.method.startswith("lanczos"):
        return estimate
    run.warn(advised(trial.warning, remedies))
    return replace(estimate, converged=False)
