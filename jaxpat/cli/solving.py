"""The options of `jaxpat reconstruct` that say how a frame becomes an image."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from cyclopts import Parameter

from .. import inference, priors, solvers
from ..inference.alpha import RULES
from ..inference.prepare import Frame, Preparation
from .options import Flag, quantities

_KRYLOV_STEPS = 50


class Result(NamedTuple):
    image: np.ndarray
    info: dict[str, Any]
    std: np.ndarray | None = None


@Parameter(name="*", group="Solving")
@dataclasses.dataclass(frozen=True, kw_only=True)
class Solving:
    method: Literal["model", "das", "ubp", "fft"] = "model"
    """The regularised fit of the wave model; or, for a preview, delay-and-sum, universal
    backprojection or the FFT method."""
    prior: Literal["sobolev", "fourier", "wavelet", "matern", "tv"] | None = None
    """The default, sobolev (or fourier), is applied by FFT; tv is total variation."""
    smoothness: float | None = None
    """The Sobolev index s, or Matérn's nu."""
    length_scale: str | None = None
    """The prior's length, such as 1mm; by default a sixteenth of the field of view."""
    alpha: str | None = None
    """The prior's weight, or the rule that chooses it on the first image: holdout (the
    default), discrepancy, gcv or likelihood."""
    steps: int | None = None
    """The solver's steps."""
    nonnegative: Flag = False
    """Keep the image at or above zero."""
    uncertainty: int | None = None
    """Also write each pixel's standard deviation, from this many posterior draws."""
    seed: int | None = None
    """For the posterior draws; 0 by default."""

    def __post_init__(self) -> None:
        given = {name for name, value in vars(self).items() if value is not None} - {"method"}
        given -= set() if self.nonnegative else {"nonnegative"}
        conflicts = {
            f"--method {self.method}": given if self.method != "model" else set(),
            "--prior tv": {"smoothness", "length_scale", "uncertainty"}
            if self.prior == "tv"
            else set(),
            "--nonnegative": {"uncertainty"} if self.nonnegative else set(),
            "no --uncertainty": {"seed"} if self.uncertainty is None else set(),
        }
        for cause, names in conflicts.items():
            if clash := sorted(given & names):
                flag = "--" + clash[0].replace("_", "-")
                raise ValueError(f"{flag} has no meaning with {cause}: leave one of them out.")
        self.first_alpha()

    def first_alpha(self) -> float | str | None:
        if self.alpha in (None, "auto", *RULES):
            return None if self.alpha == "auto" else self.alpha
        try:
            return float(self.alpha or "")
        except ValueError:
            raise ValueError(
                f"--alpha is {self.alpha!r}: give a number, or one of {', '.join(RULES)}."
            ) from None

    def memory(self, prepared: Preparation) -> int:
        """About the bytes that one image takes to make."""
        image, traces = prepared.grid.size, len(prepared.sensors) * prepared.time.num_samples
        if self.method != "model":
            return 4 * 16 * (image + traces)
        stored = 2 * (self.steps or _KRYLOV_STEPS) + 4 * (self.uncertainty or 0)
        return 4 * (stored + 8 * 2**prepared.grid.ndim + 32) * (image + traces)

    def make_prior(self, prepared: Preparation) -> Any:
        if self.prior == "tv":
            return priors.TotalVariation()
        length = quantities(self.length_scale, "m", "--length-scale")
        length = float(prepared.prior.length_scale) if length is None else length
        if self.prior == "matern":
            return priors.Matern(0.5 if self.smoothness is None else self.smoothness, length)
        kind = priors.WaveletSobolev if self.prior == "wavelet" else priors.FourierSobolev
        return kind(float(prepared.prior.s) if self.smoothness is None else self.smoothness, length)

    def describe(self, prior: Any) -> str:
        if self.method != "model":
            return f"Method: {self.method}, a preview in arbitrary units."
        if self.prior == "tv":
            return "Prior: total variation."
        if self.prior == "matern":
            return f"Prior: Matérn, nu = {prior.nu:g}, rho = {prior.rho * 1e3:.3g} mm."
        return f"Prior: Sobolev, s = {prior.s:.3g}, length scale {prior.length_scale * 1e3:.3g} mm."

    def _solver(self) -> solvers.AbstractSolver:
        steps = {} if self.steps is None else {"steps": self.steps}
        if self.prior == "tv":
            return solvers.FISTA(**steps)
        if self.nonnegative:
            return solvers.ADMM(**steps)
        return solvers.GolubKahan(_KRYLOV_STEPS if self.steps is None else self.steps)

    def run(self, prepared: Preparation, frame: Frame, prior: Any, alpha: Any) -> Result:
        if self.method != "model":
            return Result(np.asarray(self._direct(prepared, frame)), {})
        operator = prepared.operator(frame)
        options = {"solver": self._solver(), "nonnegative": self.nonnegative}
        solution = inference.reconstruct(operator, frame.traces, prior, alpha, **options)
        info = {k: getattr(solution, k).item() for k in ("alpha", "residual", "converged")}
        if self.uncertainty is None:
            return Result(np.asarray(solution.image), info)
        drawn = inference.posterior(
            operator,
            frame.traces,
            prior,
            key=jax.random.key(self.seed or 0),
            num_samples=self.uncertainty,
            alpha=solution.alpha,
            noise_std=max(frame.noise_std, 1e-15),
            solver=solvers.CG(4 * (self.steps or _KRYLOV_STEPS), tolerance=1e-4),
        )
        info |= {"noise_std": drawn.noise_std.item(), "draws_converged": drawn.converged.item()}
        return Result(np.asarray(solution.image), info, np.asarray(drawn.std))

    def _direct(self, prepared: Preparation, frame: Frame) -> Any:
        setting = prepared.grid, prepared.medium, prepared.sensors, prepared.time, frame.traces
        if self.method == "ubp":
            return inference.universal_backprojection(*setting, wave_dim=prepared.wave_dim)
        direct = inference.delay_and_sum if self.method == "das" else inference.fft_reconstruction
        return direct(*setting)
