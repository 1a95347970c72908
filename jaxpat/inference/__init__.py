"""From traces to images, with or without error bars."""

from .autofocus import autofocus
from .backprojection import delay_and_sum, universal_backprojection
from .fft_method import fft_reconstruction
from .fit import fit_matern
from .noise import add_noise, estimate_noise
from .posterior import Posterior, posterior
from .prepare import Preparation, prepare
from .reconstruct import reconstruct, reconstruct_frames
from .time_reversal import time_reversal

__all__ = [
    "Posterior",
    "Preparation",
    "add_noise",
    "autofocus",
    "delay_and_sum",
    "estimate_noise",
    "fft_reconstruction",
    "fit_matern",
    "posterior",
    "prepare",
    "reconstruct",
    "reconstruct_frames",
    "time_reversal",
    "universal_backprojection",
]
