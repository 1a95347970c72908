"""From a scan to all of its images."""

from .result import Reconstruction
from .run import reconstruct_scan

__all__ = ["Reconstruction", "reconstruct_scan"]
