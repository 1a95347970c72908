"""Run by test_devices.py in processes of their own, as the device count is fixed at start-up."""

import sys

import jax
import numpy as np
from helpers import DX, WATER, gaussian, noise, relative, small_problem
from jax.experimental.multihost_utils import process_allgather

import jaxpat as pat

if len(sys.argv) > 1:
    jax.config.update("jax_num_cpu_devices", 1)
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
    )
else:
    jax.config.update("jax_num_cpu_devices", 4)

mesh = pat.device_mesh()
assert mesh.size > 1


def same(run):
    split = run(mesh)
    split = split if split.is_fully_addressable else process_allgather(split, tiled=True)
    assert jax.process_index() > 0 or relative(split, run(None)) < 1e-4


def memory(operator):
    x = np.zeros(operator.grid.shape, np.float32)
    program = jax.jit(lambda K, x: K.adjoint(K(x))).lower(operator, x).compile()
    return program.memory_analysis().temp_size_in_bytes


# With its layer this grid is 15 by 18 nodes across, which no mesh here splits evenly.
cube, time = pat.Grid((11, 13, 7), DX), pat.TimeAxis(4, 1.5e-8)
bump, bowl = gaussian(cube, (0, 0, 0), 3 * DX), pat.Sensors.hemisphere(3 * DX, 7)
medium = pat.Medium(1500 + 50 * bump)
if jax.process_count() == 1:
    medium = pat.Medium(medium.sound_speed, 1000 + 99 * bump, pat.PowerLaw(1.0, 1.5))
for build in (
    lambda mesh: pat.KSpaceOperator(cube, medium, bowl, time, pml=pat.PML(2), mesh=mesh),
    lambda mesh: pat.FreeSpaceOperator(cube, WATER, bowl, time, mesh=mesh),
):
    same(lambda mesh, build=build: build(mesh)(bump))
    same(lambda mesh, build=build: build(mesh).adjoint(noise((7, 4))))
    fit = {"prior": pat.FourierSobolev(1, DX), "alpha": 0.1, "solver": pat.CG(2)}
    if jax.process_count() == 1:
        same(lambda mesh, b=build, fit=fit: pat.reconstruct(b(mesh), noise((7, 4)), **fit).image)

K, _, y = small_problem()
prior, frames = pat.Matern(0.5, DX), noise((5, *y.shape))
same(lambda mesh: pat.reconstruct_frames(K, frames, prior, 0.1, mesh=mesh).image)
drawing = {"key": jax.random.key(0), "num_samples": 5, "noise_std": 0.3}

if jax.process_count() == 1:
    same(lambda mesh: pat.posterior(K, y, prior, mesh=mesh, **drawing).samples)
    big = pat.Grid((61, 61, 64), DX)
    whole, split = (
        memory(pat.KSpaceOperator(big, WATER, bowl, time, mesh=m)) for m in (None, mesh)
    )
    assert split < 1.6 * whole / mesh.size, (split, whole)
print("same on", mesh.size, "devices")
