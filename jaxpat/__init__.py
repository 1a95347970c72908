"""Fast, differentiable photoacoustic tomography in JAX. The names here are the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from . import metrics, phantoms
from ._mesh import device_mesh
from .geometry import Disc, Grid, Medium, PowerLaw, Rectangle, Segment, Sensors, TimeAxis
from .inference import (
    Posterior,
    Preparation,
    add_noise,
    autofocus,
    delay_and_sum,
    estimate_noise,
    fft_reconstruction,
    fit_matern,
    posterior,
    prepare,
    reconstruct,
    reconstruct_frames,
    time_reversal,
    universal_backprojection,
)
from .io import Scan, kwave_positions, load, load_image, save, save_image
from .operators import (
    PML,
    AbstractOperator,
    BandPass,
    FreeSpaceOperator,
    GaussianResponse,
    ImpulseResponse,
    KSpaceOperator,
    adjoint_test,
    dense_matrix,
    forward_operator,
    operator_norm,
)
from .priors import (
    AbstractGaussianPrior,
    Covariance,
    Denoiser,
    FourierSobolev,
    Matern,
    Penalty,
    TotalVariation,
    WaveletLevels,
    WaveletSobolev,
)
from .solvers import ADMM, CG, FISTA, GMRES, GolubKahan, GradientDescent, Solution, barzilai_borwein

if TYPE_CHECKING:
    from . import plot

__version__ = "0.1.0"
__all__ = [
    "ADMM",
    "AbstractGaussianPrior",
    "AbstractOperator",
    "BandPass",
    "CG",
    "Covariance",
    "Denoiser",
    "Disc",
    "FISTA",
    "FourierSobolev",
    "FreeSpaceOperator",
    "GMRES",
    "GaussianResponse",
    "GolubKahan",
    "GradientDescent",
    "Grid",
    "ImpulseResponse",
    "KSpaceOperator",
    "Matern",
    "Medium",
    "PML",
    "Penalty",
    "Posterior",
    "PowerLaw",
    "Preparation",
    "Rectangle",
    "Scan",
    "Segment",
    "Sensors",
    "Solution",
    "TimeAxis",
    "TotalVariation",
    "WaveletLevels",
    "WaveletSobolev",
    "add_noise",
    "adjoint_test",
    "autofocus",
    "barzilai_borwein",
    "delay_and_sum",
    "dense_matrix",
    "device_mesh",
    "estimate_noise",
    "fft_reconstruction",
    "fit_matern",
    "forward_operator",
    "kwave_positions",
    "load",
    "load_image",
    "metrics",
    "operator_norm",
    "phantoms",
    "plot",
    "posterior",
    "prepare",
    "reconstruct",
    "reconstruct_frames",
    "save",
    "save_image",
    "time_reversal",
    "universal_backprojection",
]


def __getattr__(name: str) -> Any:
    # matplotlib is slow to import, and most programs never plot.
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module 'jaxpat' has no attribute {name!r}")
