"""Images without a solve: previews, and the classical inversions."""

from .backprojection import delay_and_sum, universal_backprojection
from .fft_method import fft_reconstruction
from .time_reversal import time_reversal

__all__ = ["delay_and_sum", "fft_reconstruction", "time_reversal", "universal_backprojection"]
