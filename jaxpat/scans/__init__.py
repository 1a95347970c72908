"""Measured scans: cleaning their traces, framing their view, and calibrating their scanner."""

from .autofocus import autofocus
from .calibration import Calibration
from .prepare import Preparation, prepare
from .scan import Scan

__all__ = ["Calibration", "Preparation", "Scan", "autofocus", "prepare"]
