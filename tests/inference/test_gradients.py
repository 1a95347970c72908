"""Derivatives through `reconstruct`, in both modes, against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import (
    DX,
    Matrix,
    check_derivative,
    covariance_matrix,
    gaussian,
    noise,
    small_problem,
)

import jaxpat as pat


@pytest.mark.parametrize(
    "solver",
    [
        pat.GMRES(4),
        pat.CG(4),
        pat.GMRES(10, tolerance=1e-12, cycles=50),
        pat.CG(100, tolerance=1e-12),
        pat.GolubKahan(31),
        pytest.param(pat.GMRES(30), marks=pytest.mark.slow),
        pat.ADMM(3, tolerance=None, inner=2),
        pat.FISTA(5, tolerance=None),
        pat.GradientDescent(steps=5),
        pytest.param(pat.GradientDescent(optax.adam(0.1), 5), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_through_reconstruct(solver):
    K, matrix, y = small_problem()
    gaussian_prior = not isinstance(solver, pat.FISTA | pat.GradientDescent)

    def fn(v):
        # The gain sits in a closure, where a custom derivative rule could lose it.
        operator = Matrix(K.grid, matrix + v[0] * noise(matrix.shape, 5), 8).then(
            lambda t: v[1] * t
        )
        prior = pat.FourierSobolev(v[2], DX) if gaussian_prior else pat.TotalVariation(v[2] / 10)
        options = {"solver": solver, "nonnegative": isinstance(solver, pat.ADMM | pat.FISTA)}
        image = pat.reconstruct(operator, y + v[3] * y**2, prior, v[4] / 100, **options).image
        return jnp.sum(image * noise((6, 5)))

    check_derivative(fn, [0.01, 1.0, 1.0, 0.1, 1.0], 1e-6, 1e-4)


class Smoother(eqx.Module):
    conv: eqx.nn.Conv2d

    def __call__(self, x):
        return x + jnp.tanh(self.conv(x[None])[0])


@pytest.mark.parametrize("role", ["penalty", "denoiser", "covariance"])
@pytest.mark.slow
def test_a_network_trains_through_reconstruct(role):
    K, _, _ = small_problem()
    truth = gaussian(K.grid, (0, 0), 2 * DX)
    y = K(jnp.asarray(truth)) + 0.1 * noise((8, 9))
    net = Smoother(eqx.nn.Conv2d(1, 1, 3, padding=1, key=jax.random.key(0)))
    wrap, solver = {
        "penalty": (lambda n: pat.Penalty(lambda x: n(x) ** 2), pat.GradientDescent(steps=8)),
        "denoiser": (pat.Denoiser, pat.FISTA(8, tolerance=None)),
        "covariance": (pat.Covariance, pat.CG(8)),
    }[role]
    error = lambda n: jnp.sum(
        (pat.reconstruct(K, y, wrap(n), 0.05, solver=solver).image - truth) ** 2
    )
    step, errors = eqx.filter_jit(eqx.filter_value_and_grad(error)), []
    for _ in range(30):
        value, slope = step(net)
        size = optax.tree.norm(slope)
        net = eqx.apply_updates(net, optax.tree.scale(-0.03 / size, slope))
        errors.append(value)
    assert errors[-1] < 0.8 * errors[0]
    if role == "covariance":
        matrix = covariance_matrix(pat.Covariance(net), K.grid)
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
