"""Measured scans: cleaning their traces, framing their view, and calibrating their scanner."""

from .autofocus import autofocus
from .prepare import Preparation, prepare
from .scan import Scan

__all__ = ["Preparation", "Scan", "autofocus", "prepare"]
