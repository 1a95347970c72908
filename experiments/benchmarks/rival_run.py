"""One forward run in j-Wave: `python rival_run.py PROBLEM.npz ANSWER.npz`."""

import sys
import time

import jax
import numpy as np
from jwave import FourierSeries
from jwave.acoustics.time_varying import TimeWavePropagationSettings, simulate_wave_propagation
from jwave.geometry import Domain, Medium, Sensors, TimeAxis

# j-Wave's PML lies inside its grid. This makes that grid 540², as jaxpat's is.
LAYER = 14
problem = np.load(sys.argv[1])
p0, dx, dt = np.pad(problem["p0"], LAYER)[..., None], float(problem["dx"]), float(problem["dt"])
domain = Domain(p0.shape[:2], (dx, dx))
medium = Medium(domain=domain, sound_speed=1500.0, pml_size=LAYER)
steps = TimeAxis(dt=dt, t_end=(int(problem["samples"]) - 0.5) * dt)
sensors = Sensors(positions=tuple(tuple(x.tolist()) for x in (problem["nodes"] + LAYER).T))
settings = TimeWavePropagationSettings(smooth_initial=False, checkpoint=False)


def simulate(p0):
    field = FourierSeries(p0, domain)
    return simulate_wave_propagation(medium, steps, p0=field, sensors=sensors, settings=settings)


began = time.perf_counter()
program = jax.jit(simulate).lower(p0).compile()
compiled = time.perf_counter()
traces = np.asarray(program(p0))[..., 0].T
seconds = time.perf_counter() - compiled
np.savez(sys.argv[2], traces=traces, seconds=seconds, compile_seconds=compiled - began)
