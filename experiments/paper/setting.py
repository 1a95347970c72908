"""The paper's grids, sensors and data."""

import dataclasses

import jax

import jaxpat as pat

WATER = pat.Medium(1500.0)
LAYOUTS = {"one side": ["left"], "two sides": ["left", "bottom"]}


@dataclasses.dataclass(frozen=True)
class Setting:
    """The paper's sizes, times `scale`."""

    scale: float = 1.0
    seed: int = 0

    def _grid(self, pixels):
        n = round(pixels * self.scale)
        return pat.Grid((n, n), 50e-3 / n)

    def _time(self, samples, dt):
        return pat.TimeAxis(round(samples * self.scale), dt / self.scale)

    fine = property(lambda self: self._grid(1000))
    grid = property(lambda self: self._grid(512))
    fine_time = property(lambda self: self._time(4809, 10e-9))
    time = property(lambda self: self._time(2508, 19.53e-9))

    def phantom(self, name):
        if name == "shapes":
            return pat.phantoms.shapes(self.fine)
        make = {"smooth": pat.phantoms.blobs, "vessels": pat.phantoms.vessels}[name]
        return make(self.fine, jax.random.key(self.seed + 1))

    def sensors(self, layout):
        return pat.Sensors.sides(self.grid, 80, LAYOUTS[layout])

    def operator(self, layout, kind=pat.forward_operator):
        return kind(self.grid, WATER, self.sensors(layout), self.time)

    def traces(self, truth, layout, kind=pat.forward_operator, noise=0.05):
        """Simulated on the fine grid, with noise, and interpolated to the coarse samples."""
        simulate = kind(self.fine, WATER, self.sensors(layout), self.fine_time)
        clean = simulate(pat.phantoms.smooth(truth, self.fine))
        noisy = pat.add_noise(clean, noise, jax.random.key(self.seed))
        return pat.metrics.resample_traces(noisy, self.fine_time, self.time)

    def error(self, image, truth):
        return float(pat.metrics.relative_error(image, truth, self.grid, self.fine))
