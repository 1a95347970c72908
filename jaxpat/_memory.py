"""Refusing at once what would end with the process being killed."""

from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# The folder, limit, usage and reclaimable cache of cgroups version 2 and version 1.
_LAYOUTS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _cgroup_room() -> list[int]:
    """Bytes left under each limit on this process. psutil sees only the whole machine."""
    try:
        groups = [Path(line.split(":", 2)[-1]) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return []
    rooms = []
    for level in {level for group in groups for level in (group, *group.parents)}:
        for base, limit, usage, cache in _LAYOUTS:
            folder = _CGROUPS / base / str(level).lstrip("/")
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                rooms.append(max(0, room + int(stats.get(cache, 0))))
            except (OSError, ValueError):  # No such group, or a limit of "max".
                continue
    return rooms


def size_text(nbytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if nbytes >= size:
            return f"{nbytes / size:,.1f} {unit}"
    return f"{nbytes / 1e3:.1f} kB"


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError, as "`what` needs ...: `remedy`", unless `nbytes` are available."""
    import psutil

    available = min([psutil.virtual_memory().available, *_cgroup_room()])
    if nbytes > available:
        raise MemoryError(
            f"{what} needs {size_text(nbytes)} of memory, but {size_text(available)} is "
            f"available: {remedy.rstrip('.')}."
        )
