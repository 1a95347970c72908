"""Faces, responses, and operators composed with other maps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DX, WATER, dot_gap, gaussian, gaussian_traces, noise, relative, small_problem

import jaxpat as pat

TIME = pat.TimeAxis(64, 2e-8)
KINDS = [pat.FreeSpaceOperator, pat.KSpaceOperator]
STEPS = (np.arange(60) + 0.5) / 60 - 0.5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "shape", ["segment", "rectangle", pytest.param("disc", marks=pytest.mark.slow)]
)
def test_a_face_averages_the_exact_field(kind, shape):
    u, v = (x.ravel() for x in np.meshgrid(STEPS, STEPS))
    if shape == "segment":
        grid, face, options = pat.Grid((32, 32), DX), pat.Segment(8 * DX), {"normals": (1, 1)}
        offsets = 8 * DX * STEPS[:, None] * np.array([1, -1]) / 2**0.5
    elif shape == "rectangle":
        grid, face = pat.Grid((24, 24, 24), DX), pat.Rectangle(7 * DX, 2 * DX)
        options = {"normals": (1, 0, 0), "tangents": (0, 0, 1)}
        offsets = DX * np.stack([0 * u, 2 * v, 7 * u], axis=1)
    else:
        grid, face, options = pat.Grid((24, 24, 24), DX), pat.Disc(3 * DX), {"normals": (0, 1, 0)}
        r, angle = 3 * DX * np.sqrt(u + 0.5), 2 * np.pi * v
        offsets = np.stack([r * np.cos(angle), 0 * r, r * np.sin(angle)], axis=1)
    position, center = np.array([7, 4, 3][: grid.ndim]) * DX, np.zeros(grid.ndim)
    pml = {"pml": pat.PML(8)} if kind is pat.KSpaceOperator else {}
    K = kind(grid, WATER, pat.Sensors(position[None], aperture=face, **options), TIME, **pml)
    exact = gaussian_traces(position + offsets, TIME.times, center, 2 * DX).mean(axis=0)
    assert relative(K(gaussian(grid, center, 2 * DX))[0], exact) < 1e-3
    assert dot_gap(K) < 1e-11


def test_segments_along_a_line_keep_the_planar_form():
    grid = pat.Grid((32, 32), DX)
    sensors = pat.Sensors.sides(grid, 6, aperture=pat.Segment(3 * DX))
    fast, general = (
        pat.FreeSpaceOperator(grid, WATER, sensors, TIME, method=m) for m in ("auto", "radial")
    )
    p0 = gaussian(grid, (0, 0), 2.5 * DX)
    assert fast.method == "planar"
    assert relative(fast(p0), general(p0)) < 1e-4


def test_responses_have_their_stated_gains():
    time = pat.TimeAxis(2000, 1e-8)
    gain = lambda response, f: np.abs(
        response(np.cos(2 * np.pi * f * time.times), time)[900:1100]
    ).max()
    transducer, band = pat.GaussianResponse(5e6, 0.8), pat.BandPass(1e6, 10e6)
    np.testing.assert_allclose([gain(transducer, f) for f in (3e6, 5e6, 7e6)], [0.5, 1, 0.5], 1e-3)
    np.testing.assert_allclose([gain(band, f) for f in (1e6, 4e6, 10e6)], [0.5, 1, 0.5], 1e-2)


@pytest.mark.parametrize("kind", KINDS)
def test_an_impulse_response_convolves(kind):
    grid, kernels = pat.Grid((16, 16), DX), noise((3, 9))
    K, p0 = kind(grid, WATER, pat.Sensors.arc(5 * DX, 3), TIME), noise((16, 16))
    y = np.asarray(K(p0))
    centred = K.filtered(pat.ImpulseResponse(kernels[0]))
    assert relative(centred(p0), [np.convolve(row, kernels[0], "same") for row in y]) < 1e-12
    causal = K.filtered(pat.ImpulseResponse(kernels, origin=0))
    assert (
        relative(causal(p0), [np.convolve(*p)[:64] for p in zip(y, kernels, strict=True)]) < 1e-12
    )
    assert dot_gap(causal.select([2, 0]).filtered(pat.GaussianResponse(5e6, 0.7))) < 1e-11


def test_composed_operators_are_products_of_matrices():
    K, matrix, _ = small_problem()
    mask, coarse = noise((6, 5)), pat.Grid((3, 5), DX)
    composed = (
        K.after(mask)
        .after(lambda x: jnp.repeat(x, 2, axis=0), coarse)
        .then(lambda y: jnp.diff(y, axis=1))
        .select(slice(0, None, 2))
    )
    expected = (matrix * mask.ravel()) @ np.kron(np.repeat(np.eye(3), 2, axis=0), np.eye(5))
    expected = np.diff(expected.reshape(8, 9, 15), axis=1)[::2].reshape(-1, 15)
    np.testing.assert_allclose(pat.dense_matrix(composed), expected, atol=1e-13)
    y = noise(composed.data_shape)
    image = pat.reconstruct(composed, y, pat.FourierSobolev(0, 1), 0.1, solver=pat.CG()).image
    exact = np.linalg.solve(expected.T @ expected + 0.1 * np.eye(15), expected.T @ y.ravel())
    assert relative(image.ravel(), exact) < 1e-10
    with pytest.raises(ValueError, match="not linear"):
        K.then(lambda y: y + 1)
    with pytest.raises(ValueError, match="every axis"):
        K.then(np.ones(8))


def test_diagnostics():
    K, matrix, _ = small_problem()
    key = jax.random.key(0)
    assert pat.operator_norm(K, key) == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-6)

    class Wrong(pat.AbstractOperator):
        grid: pat.Grid

        def __call__(self, p0):
            return K(p0)

        def adjoint(self, traces):
            return K.adjoint(traces)[::-1]

    assert pat.adjoint_test(K, key) < 1e-13 < 0.01 < pat.adjoint_test(Wrong(K.grid), key)
