"""The operators, the priors and a reconstruction at the paper's size, against the stepping floor.

The floor is what any stepper of this kind must spend: 3.5 pairs of FFTs a sample on 540², in one
scan, with no other work. Each case is timed between two runs of it, and ratios are medians.
"""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxpat as pat

from ..paper.setting import WATER, Setting
from ..record import Program, timed

PAPER = Setting()
GRID, TIME, LINE = PAPER.grid, PAPER.time, PAPER.sensors("one side")
# The floor and the stepper run for a sixth of the record, and are scaled up.
SHARE = 6
WHOLE_PROCESS = """
import numpy as np, jaxpat as pat
grid = pat.Grid((512, 512), 50e-3 / 512)
K = pat.forward_operator(
    grid, pat.Medium(1500.0), pat.Sensors.sides(grid, 80), pat.TimeAxis(2508, 19.53e-9)
)
traces = np.random.default_rng(0).standard_normal((80, 2508), np.float32)
prior = pat.WaveletSobolev(1.5, 0.4e-3)
np.asarray(pat.reconstruct(K, traces, prior, 1e-5, solver=pat.GMRES(15)).image)
"""


def stepping_floor():
    """A function that measures the floor for the whole record, in seconds."""
    pair = lambda x, _: (jnp.fft.irfft2(jnp.fft.rfft2(x), x.shape), None)
    length = round(3.5 * TIME.num_samples / SHARE)
    program = Program(lambda x: jax.lax.scan(pair, x, length=length)[0], jnp.ones((540, 540)))
    return lambda: SHARE * program.seconds()


def speed_map():
    x, y = GRID.coordinates
    return 1500 - 60 * np.exp(-(x**2 + y**2) / 12e-3**2)


def speed(folder, rounds=5):
    floor, p0 = stepping_floor(), pat.phantoms.smooth(pat.phantoms.shapes(GRID), GRID)
    short, c = pat.TimeAxis(TIME.num_samples // SHARE, TIME.dt), speed_map()
    forward, adjoint = (lambda K, x: K(x)), (lambda K, y: K.adjoint(y))
    pair = lambda K, x: K.adjoint(K(x))
    cases = {}

    def add(name, fn, medium, sensors, time, repeats, scale=1):
        K, setup = timed(pat.forward_operator, GRID, medium, sensors, time)
        argument = K(p0) if fn in (adjoint, solve) else p0
        program = Program(fn, K, argument)
        run = lambda: scale * program.seconds(repeats)
        cases[name] = run, setup, program.compile_seconds, program.megabytes

    wavelet = pat.WaveletSobolev(1.5, 0.4e-3)
    solve = lambda K, y: pat.reconstruct(K, y, wavelet, 1e-5, solver=pat.GMRES(15)).image
    add("line, forward and adjoint", pair, WATER, LINE, TIME, 25)
    add("ring, forward and adjoint", pair, WATER, pat.Sensors.arc(36e-3, 80), TIME, 11)
    add("stepper, forward", forward, pat.Medium(c, c / 1.5), LINE, short, 1, SHARE)
    add("stepper, adjoint", adjoint, pat.Medium(c, c / 1.5), LINE, short, 1, SHARE)
    add("constant density, forward", forward, pat.Medium(c), LINE, short, 1, SHARE)
    add("constant density, adjoint", adjoint, pat.Medium(c), LINE, short, 1, SHARE)
    add("15 GMRES steps, compiled", solve, WATER, LINE, TIME, 3)
    process = lambda: timed(subprocess.check_call, [sys.executable, "-c", WHOLE_PROCESS])[1]
    cases["15 GMRES steps, whole process"] = process, "", "", ""
    for prior in (wavelet, pat.FourierSobolev(1.5, 0.4e-3), pat.Matern(0.5, 0.4e-3)):
        one = Program(lambda x, prior=prior: prior.covariance(x, GRID), p0)
        cases[type(prior).__name__] = (
            (lambda one=one: one.seconds(25)),
            "",
            one.compile_seconds,
            one.megabytes,
        )

    rows, floors = [], [floor()]
    for name, (run, setup, compiling, megabytes) in cases.items():
        seconds, ratios = [], []
        for _ in range(rounds):
            seconds.append(run())
            floors.append(floor())
            ratios.append(seconds[-1] / np.mean(floors[-2:]))
        ratio = np.median(ratios)
        rows.append(
            _row(
                name,
                np.median(seconds),
                ratio,
                2 / ratio if " and " in name else "",
                setup,
                compiling,
                megabytes,
            )
        )
    return [_row("stepping floor", np.median(floors), 1.0, "", "", "", ""), *rows]


def _row(*values):
    names = (
        "case",
        "seconds",
        "floors",
        "times faster than two floors",
        "set-up s",
        "compile s",
        "peak MB",
    )
    return dict(zip(names, values, strict=True))


def gradient(folder):
    """The gradient in a map of sound speed, against one forward run."""
    p0, rows = pat.phantoms.smooth(pat.phantoms.shapes(GRID), GRID), []
    for scheme, samples in (("first-order", 2508), ("second-order", 2508), ("first-order", 250)):

        def loss(c, p0, scheme=scheme, samples=samples):
            time = pat.TimeAxis(samples, TIME.dt)
            K = pat.KSpaceOperator(
                GRID, pat.Medium(c), LINE, time, reference_speed=1500, scheme=scheme
            )
            return jnp.sum(K(p0) ** 2)

        forward, slope = (
            Program(fn, jnp.asarray(speed_map()), p0) for fn in (loss, jax.grad(loss))
        )
        before, seconds, after = forward.seconds(), slope.seconds(), forward.seconds()
        rows.append(
            {
                "scheme": scheme,
                "steps": samples,
                "seconds": seconds,
                "forward runs": 2 * seconds / (before + after),
                "compile s": slope.compile_seconds,
                "peak MB": slope.megabytes,
            }
        )
    return rows
