"""Finding what is wrong with measured traces."""

import numpy as np
from jaxtyping import Bool, Float

Traces = Float[np.ndarray, "sensor sample"]


def spike_end(traces: Traces, times: np.ndarray) -> int:
    """The first sample after the laser's own spike, which all sensors pick up at once; else 0."""
    early = int(np.searchsorted(times, 2e-6))
    if not 0 < early < len(times) / 2:
        return 0
    size = np.abs(traces - np.median(traces, axis=1, keepdims=True))
    together = np.quantile(size, 0.25, axis=0)
    loud = np.flatnonzero(together[:early] > 2 * together[early:].max())
    return int(loud[-1]) * 3 // 2 + 4 if loud.size else 0


def dead(traces: Traces, used: Bool[np.ndarray, "sensor sample"]) -> Bool[np.ndarray, " sensor"]:
    """Channels whose used samples vary by under a hundredth of the usual."""
    spread = np.ma.masked_array(traces, ~used).std(axis=1).filled(0)
    return used.any(axis=1) & (spread < 0.01 * np.median(spread))


def clipped(traces: Traces) -> Bool[np.ndarray, "sensor sample"]:
    """Samples in runs of three or more at the highest or lowest value of all."""
    rails = (traces == traces.max()) | (traces == traces.min())
    rails &= traces != np.median(traces)
    runs = np.pad(rails[:, :-2] & rails[:, 1:-1] & rails[:, 2:], ((0, 0), (2, 2)))
    return runs[:, :-2] | runs[:, 1:-1] | runs[:, 2:]


def listed(channels: Bool[np.ndarray, " sensor"]) -> str:
    rows = np.flatnonzero(channels)
    shown = ", ".join(map(str, rows[:12]))
    return f"{shown} and {len(rows) - 12} more" if len(rows) > 12 else shown


def screen(
    traces: Traces, used: Bool[np.ndarray, "sensor sample"], broken: Bool[np.ndarray, " sensor"]
) -> tuple[Bool[np.ndarray, "sensor sample"], list[str]]:
    """Which samples to keep, judged by the `used` ones, and a note on each kind of fault."""
    used = used & ~broken[:, None]
    rails, silent = clipped(traces), dead(traces, used)
    faults = {"not finite": broken, "dead": silent, "clipped": (rails & used).any(axis=1) & ~silent}
    keep, notes = np.ones(traces.shape, bool), []
    if faults["clipped"].mean() > 0.25:
        notes.append(f"{faults.pop('clipped').sum()} channels clip: muted where they do.")
        keep &= ~rails
    for fault, rows in faults.items():
        keep[rows] = False
        if rows.any():
            notes.append(f"Left out as {fault}: channels {listed(rows)}.")
    return keep, notes
