"""Scans and images on disk. Each format's libraries are imported when it is first used."""

from .checkpoint import Checkpoint
from .image_file import ImageFile
from .images import check_capacity, load_image, save_image
from .memory import require_memory
from .output import check_output
from .positions import kwave_positions
from .scan import Scan
from .scans import load, save
from .units import quantity

__all__ = [
    "Checkpoint",
    "ImageFile",
    "Scan",
    "check_capacity",
    "check_output",
    "kwave_positions",
    "load",
    "load_image",
    "quantity",
    "require_memory",
    "save",
    "save_image",
]
