"""Timing, and writing results with what is needed to repeat them."""

import json
import os
import platform
import sys
import time
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np


def environment():
    cpuinfo, processor = Path("/proc/cpuinfo"), platform.processor()
    if cpuinfo.exists():
        names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = names[0].split(":")[1].strip() if names else processor
    packages = ("jaxpat", "jax", "jaxlib", "equinox", "optax", "jaxwt", "numpy", "scipy")
    return {
        "python": platform.python_version(),
        "versions": {name: version(name) for name in packages},
        "processor": processor,
        "cores": len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count(),
        "device": jax.devices()[0].device_kind,
    }


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value


def write(path, results, **settings):
    content = {"format_version": 1, **settings, **environment(), "results": _plain(results)}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content, indent=1) + "\n")


def timed(fn, *arguments):
    """The result, and the seconds it took."""
    began = time.perf_counter()
    result = jax.block_until_ready(fn(*arguments))
    return result, time.perf_counter() - began


class Program:
    """A function compiled for its arguments, with the cost of compiling it."""

    def __init__(self, fn, *arguments):
        self.arguments = arguments
        self.compiled, self.compile_seconds = timed(lambda: jax.jit(fn).lower(*arguments).compile())
        sizes = self.compiled.memory_analysis()
        parts = sizes.temp_size_in_bytes, sizes.argument_size_in_bytes, sizes.output_size_in_bytes
        self.megabytes = sum(parts) / 1e6

    def seconds(self, repeats=1):
        return float(np.median([timed(self.compiled, *self.arguments)[1] for _ in range(repeats)]))


def table(rows):
    """Rows of equal keys as a Markdown table."""
    cell = lambda value: f"{value:.4g}" if isinstance(value, float) else str(value)
    lines = [rows[0].keys(), ["---"] * len(rows[0]), *(map(cell, r.values()) for r in _plain(rows))]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
