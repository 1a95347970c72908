"""When the sensors sample."""

from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from .. import _checks
from .._checks import Values


@final
class TimeAxis(eqx.Module):
    """Sample `j` is at `start + j * dt` seconds after the laser pulse.

    `start` may be negative (nothing is heard before the pulse) and may be traced.
    """

    num_samples: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    start: Values

    def __init__(self, num_samples: int, dt: ArrayLike, start: ArrayLike = 0.0) -> None:
        self.num_samples = _checks.count(num_samples, "num_samples")
        self.dt = _checks.static_number(dt, "dt")
        self.start = _checks.scalar(_checks.finite(start, "start"), "start")

    @property
    def times(self) -> Values:
        """The time of every sample."""
        return self.start + np.arange(self.num_samples) * self.dt

    @property
    def duration(self) -> float:
        """The time from the first sample to the last."""
        return (self.num_samples - 1) * self.dt
