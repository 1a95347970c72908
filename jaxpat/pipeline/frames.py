"""Making every image that is not yet finished."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._progress import progress_bar
from ..priors import Prior
from ..scans import Preparation
from .method import Method, misfit
from .stack import Stack


def fill(
    stack: Stack,
    prepared: Preparation,
    method: Method,
    prior: Prior,
    *,
    progress: bool,
    log: Callable[[str], None],
) -> list[dict[str, Any]]:
    """Complete the stack, and return each image's record."""
    indices = list(np.ndindex(stack.images.shape[:2]))
    records = {index: stack.info(*index) for index in indices if stack.done(*index)}
    if records:
        log(f"Resuming: {len(records)} of {len(indices)} images are finished.")
    # One α for all images keeps frames and wavelengths comparable. A blank frame cannot choose it.
    alpha = next((r["alpha"] for r in records.values() if "alpha" in r and not r["blank"]), None)
    with progress_bar(progress) as bar:
        task = bar.add_task("Reconstructing", total=len(indices), completed=len(records))
        for index in indices:
            if index in records:
                _add_misfit(records[index], prepared, stack.images[index], index)
                continue
            frame = prepared.frame(*index, noise=method.uncertainty is not None)
            solved = method.run(prepared, frame, prior, alpha or method.alpha)
            record = solved.info | {"notes": list(frame.notes), "blank": not solved.image.any()}
            stack.put(index[0], index[1], solved.image, record, solved.std)
            records[index] = record
            if alpha is None and not record["blank"]:
                alpha = record.get("alpha")
            log(f"Frame {index[0]}, wavelength {index[1]}: {_describe(record)}")
            bar.advance(task)
    return [records[index] for index in indices]


def _add_misfit(
    record: dict[str, Any], prepared: Preparation, image: np.ndarray, index: tuple[int, ...]
) -> None:
    """The first release did not record it."""
    if "alpha" in record and "misfit" not in record:
        frame = prepared.frame(*index, noise=False)
        record["misfit"] = misfit(prepared.operator(frame), image, frame.traces)


def _describe(record: dict[str, Any]) -> str:
    sentences = ["done."]
    if "alpha" in record:
        state = "converged" if record["converged"] else "not converged: --steps allows more"
        sentences = [f"alpha {record['alpha']:.3g}, residual {record['residual']:.1e} ({state})."]
    if record["blank"]:
        sentences.append("The image is blank.")
    return " ".join(sentences + record["notes"])
