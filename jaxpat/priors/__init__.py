"""What is believed of the image before any sound is heard."""

from .base import AbstractGaussianPrior
from .covariance import Covariance
from .denoiser import Denoiser
from .fourier import FourierSobolev
from .matern import Matern
from .penalty import Penalty
from .total_variation import TotalVariation
from .wavelet import WaveletSobolev
from .wavelet_levels import WaveletLevels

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
