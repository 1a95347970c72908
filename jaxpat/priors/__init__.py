"""What is believed of the image before any sound is heard."""

from .base import AbstractGaussianPrior
from .fourier import FourierSobolev
from .learned import Covariance, Denoiser, Penalty
from .matern import Matern
from .total_variation import TotalVariation
from .wavelet import WaveletLevels, WaveletSobolev

__all__ = [
    "AbstractGaussianPrior",
    "Covariance",
    "Denoiser",
    "FourierSobolev",
    "Matern",
    "Penalty",
    "TotalVariation",
    "WaveletLevels",
    "WaveletSobolev",
]
