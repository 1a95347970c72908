"""Finding what is wrong with measured traces."""

import numpy as np
from jaxtyping import Bool, Float

Traces = Float[np.ndarray, "sensor sample"]
# Seconds. Sound takes about this long to cross a probe's lens.
_LENS = 3e-7


def spike_end(traces: Traces, times: np.ndarray, earliest: float) -> int:
    """The first sample after the laser's own spike, which all sensors pick up at once; else 0.

    Shallow skin is heard by a whole array at once too. So a spike must start with the pulse, or
    before `earliest`, when sound from the view first reaches most sensors, or clip.
    """
    early = int(np.searchsorted(times, 2e-6))
    if not 0 < early < len(times) / 2:
        return 0
    size = np.abs(traces - np.median(traces, axis=1, keepdims=True))
    together = np.quantile(size, 0.25, axis=0)
    least = max(2 * together[early:].max(), 0.05 * size[:, early:].max())
    loud = np.flatnonzero(together[:early] > least)
    if not loud.size:
        return 0
    # A later burst, after a pause, is judged by itself.
    bursts = np.split(loud, np.flatnonzero(np.diff(times[loud]) > _LENS / 2) + 1)
    rails, end = clipped(traces).mean(axis=0) > 0.5, 0
    for burst in bursts:
        first, last = burst[0], burst[-1]
        if times[last] < earliest:
            with_tail = min(last * 3 // 2 + 4, max(np.searchsorted(times, earliest), last + 4))
            end = int(with_tail)
        elif times[first] < _LENS or rails[burst].any():
            end = int(last + (last - first) // 2 + 4)
    return end


def dead(
    traces: Traces, used: Bool[np.ndarray, "sensor sample"], positions: np.ndarray
) -> Bool[np.ndarray, " sensor"]:
    """Channels that vary by under a hundredth of the usual, beside ones that hear well.

    Where the signal fades towards a group of channels, they are only quiet.
    """
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    spread = np.ma.masked_array(traces, ~used).std(axis=1).filled(0)
    faint = used.any(axis=1) & (spread < 0.01 * np.median(spread))
    if not faint.any():
        return faint
    count = min(2 * positions.shape[1] - 1, len(positions))
    nearest = np.reshape(KDTree(positions).query(positions, count)[1], (len(positions), -1))
    beside = np.zeros((len(positions),) * 2, bool)
    np.put_along_axis(beside, nearest, True, axis=1)
    beside |= beside.T
    groups = connected_components(beside & faint & faint[:, None], directed=False)[1]
    for group in np.unique(groups[faint]):
        members = groups == group
        border = beside[members].any(axis=0) & ~members
        if border.any() and spread[border].min() < 0.2 * np.median(spread):
            faint = faint & ~members
    return faint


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
    traces: Traces,
    used: Bool[np.ndarray, "sensor sample"],
    broken: Bool[np.ndarray, " sensor"],
    positions: np.ndarray,
) -> tuple[Bool[np.ndarray, "sensor sample"], list[str]]:
    """Which samples to keep, judged by the `used` ones, and a note on each kind of fault."""
    used = used & ~broken[:, None]
    rails, silent = clipped(traces), dead(traces, used, positions)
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
