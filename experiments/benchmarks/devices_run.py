"""Compile the stepper for virtual devices, whose number must be set before JAX starts."""

import json

import jax
import numpy as np

import jaxpat as pat

jax.config.update("jax_num_cpu_devices", 8)
grid = pat.Grid((256, 256, 256), 1e-4)
setting = (
    grid,
    pat.Medium(np.full(grid.shape, 1500.0)),
    pat.Sensors.hemisphere(0.01, 64),
    pat.TimeAxis(1000, 2e-8),
)
image, rows = jax.ShapeDtypeStruct(grid.shape, "float32"), []
for count in (1, 2, 4, 8):
    K = pat.KSpaceOperator(*setting, mesh=pat.device_mesh(jax.devices()[:count]))
    sizes = jax.jit(lambda K, x: K.adjoint(K(x))).lower(K, image).compile().memory_analysis()
    total = sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    rows.append({"devices": count, "MB on each": total / 1e6})
print(json.dumps(rows))
