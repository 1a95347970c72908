from .noise import add_noise, estimate_noise
from .reconstruct import reconstruct
