"""Fits of three curves, beside curve_fit and Optimistix."""

import functools
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from arguments import sized
from rows import TIMING, TOL, batched, chosen, fastest, looped, measured, our_rows, ratio
from scipy import optimize
from timing import print_header, print_row

import qnstop_jax as qn


class Curve(NamedTuple):
    formula: Callable
    """Of NumPy or jax.numpy, the times and the four parameters."""
    times: np.ndarray
    lower: list[float]
    upper: list[float]
    """The true parameters lie between these."""

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.formula(np, self.times, *x.T[..., None])


CURVES = {
    "Gaussian peak": Curve(
        lambda xp, t, height, at, width, floor: (
            height * xp.exp(-0.5 * ((t - at) / width) ** 2) + floor
        ),
        np.linspace(-2, 6, 64),
        [1, 1.3, 0.7, 0.2],
        [3, 2.7, 1.4, 1],
    ),
    "damped cosine": Curve(
        lambda xp, t, size, decay, frequency, phase: (
            size * xp.exp(-decay * t) * xp.cos(frequency * t + phase)
        ),
        np.linspace(0, 4, 56),
        [1, 0.3, 1.5, 0.3],
        [3, 0.8, 2.5, 1],
    ),
    "logistic": Curve(
        lambda xp, t, rise, middle, slope, floor: rise / (1 + xp.exp(slope * (middle - t))) + floor,
        np.linspace(0, 10, 48),
        [1, 4, 0.8, 0.2],
        [3, 6, 1.6, 1],
    ),
}


def our_fit(curve: Curve, data: jax.Array, x0: jax.Array, **keywords: Any) -> jax.Array:
    fit = qn.least_squares(lambda x: curve.formula(jnp, curve.times, *x) - data, x0, **keywords)
    return jnp.stack([fit.x, fit.x_stderr])


def curve_fit(curve: Curve, data: np.ndarray, x0: np.ndarray, **keywords: Any) -> np.ndarray:
    model = functools.partial(curve.formula, np)
    try:
        x, covariance = optimize.curve_fit(model, curve.times, data, x0, **keywords)
    except RuntimeError:  # It did not converge.
        return np.full((2, len(x0)), np.nan)
    return np.array([x, np.sqrt(covariance.diagonal())])


def levenberg_marquardt(curve: Curve, normal: bool, data: jax.Array, x0: jax.Array) -> jax.Array:
    """Under vmap all fits wait for the slowest, so it gets only the steps that most need."""
    import lineax
    import optimistix

    def residuals(x: jax.Array, _: None = None) -> jax.Array:
        return curve.formula(jnp, curve.times, *x) - data

    linear = lineax.Normal(lineax.Cholesky()) if normal else lineax.QR()
    solver = optimistix.LevenbergMarquardt(TOL, TOL, linear_solver=linear)
    x = optimistix.least_squares(residuals, solver, x0, max_steps=12, throw=False).value
    jacobian, variance = jax.jacfwd(residuals)(x), jnp.sum(residuals(x) ** 2) / (len(data) - len(x))
    return jnp.stack([x, jnp.sqrt(variance * jnp.linalg.inv(jacobian.T @ jacobian).diagonal())])


def gauss_newton(curve: Curve, data: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the minimizers next to the true parameters, with derivatives by complex steps."""
    for _ in range(10):
        jacobian = np.stack([curve.values(x + 1e-20j * e).imag * 1e20 for e in np.eye(4)], axis=-1)
        x = x + (np.linalg.pinv(jacobian) @ (data - curve.values(x))[..., None])[..., 0]
    return x


def fits(options: Namespace) -> None:
    """Each parameter starts 10 to 30% off. Solved is within 0.1% of the least sum of squares."""
    count = options.count or sized(10_000, 4)
    for title, curve in chosen(CURVES, options):
        rng = np.random.default_rng(0)
        truth = rng.uniform(curve.lower, curve.upper, (count, 4))
        data = curve.values(truth) + 0.05 * rng.normal(size=(count, len(curve.times)))
        x0 = truth * (1 + rng.choice([-1, 1], truth.shape) * rng.uniform(0.1, 0.3, truth.shape))
        loop, peer = functools.partial(curve_fit, curve), levenberg_marquardt
        rows = our_rows(functools.partial(our_fit, curve), [{"tol": TOL}, {}], options) | {
            "curve_fit in a loop": (looped, loop),
            f"curve_fit in a loop, ftol={TOL}": (looped, functools.partial(loop, ftol=TOL)),
            "Optimistix, QR": (batched, functools.partial(peer, curve, False)),
            "Optimistix, Cholesky": (batched, functools.partial(peer, curve, True)),
        }
        results = measured(rows, options, data, x0)
        points = {name: result.answers[:, 0] for name, result in results.items()}
        sums, least = {}, np.full(count, np.inf)
        for name, x in (points | {"": gauss_newton(curve, data, truth)}).items():
            sums[name] = np.sum((curve.values(x) - data[: len(x)]) ** 2, axis=1)
            least[: len(x)] = np.fmin(least[: len(x)], sums[name])
        columns = "× the faster loop", "× Optimistix", "Solved", "95% intervals cover"
        print_header(f"{count:,} fits: {title}", *TIMING, *columns)
        for name, (answers, rate, first_call) in results.items():
            n, (x, errors) = len(answers), answers.swapaxes(0, 1)
            ratios = (ratio(rate / fastest(results, s)) for s in ("curve_fit", "Optimistix"))
            solved = f"{np.sum(sums[name] <= 1.001 * least[:n]):,} of {n:,}"
            covered = np.mean(np.abs(x - truth[:n]) < 1.96 * errors)
            print_row(name, first_call, f"{rate:,.0f}", *ratios, solved, f"{covered:.3f}")
