"""Keeping balance on a platform that jerks backward: three segments and three joint torques.

Joint angles are zero when upright. They and the torques are positive for extension of the ankle,
flexion of the knee and extension of the hip. A segment's lean is positive forward. What the paper
leaves open, and what was assumed instead, is listed in docs/workbench.md.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from qnstop_jax.arrays import usual_promotion
from qnstop_jax.linalg.shapes import Scalar, Vector
from qnstop_jax.problems import citations
from qnstop_jax.problems.problem import Problem, as_floats, cube, like

Joints = Float[Array, "3"]
Motion = tuple[Joints, Joints, Scalar]

_GRAVITY = 9.81
_NODES, _STEPS_PER_NODE = 19, 40
_TIME_STEP = 0.1 / _STEPS_PER_NODE
_PLATFORM_TRAVEL, _PLATFORM_TIME = -0.1, 0.4
_INITIAL_ANGLES = np.array([-0.0114, 3.152 - np.pi, 3.272 - np.pi])

# Shank, thigh and trunk. Row k of the levers leads from the ankle to segment k's center of mass.
_MASSES = np.array([5.39, 13.0, 37.3])
_LEVERS = np.array([[0.408 - 0.171, 0, 0], [0.408, 0.402 - 0.157, 0], [0.408, 0.402, 0.25]])
_INERTIA = _LEVERS.T @ (_MASSES[:, None] * _LEVERS) + np.diag([0.0584, 0.228, 2.07])
_MOMENTS = _MASSES @ _LEVERS

# Ankle, knee and hip. The paper's formulas and limits count the hip's flexion as positive.
_AS_PRINTED = np.array([1, 1, -1])
_ANGLE_LIMITS = np.array([[-0.873, 0, -0.524], [0.524, 2.269, 2.182]])
_SPEED_LIMITS = np.array([[-6.2, -7.3, -8.5], [8, 15, 10]])
_FITTED_ANGLES = np.array([[-0.52, 0, -0.17], [0.61, 2.27, 2.27]])
_STRENGTH = 4 * 1.6 * 60 * _GRAVITY * 1.2
# For positive, then negative activation: a share of the strength, and a polynomial in the angle.
_MUSCLES = (
    (
        (0.125, (2.742, 1.6115, -2.8579, -0.4996, 0.9699)),
        (0.022, (-0.1731, -0.5882, 0.3357, 0.9502)),
    ),
    (
        (0.060, (-0.2543, 1.5215, -2.9033, 1.4916, 0.2539, 0.7643)),
        (0.124, (0.2334, -0.4944, -1.0148, 2.051, 0.1865)),
    ),
    (
        (0.138, (0.2056, -0.5625, -0.2723, 0.9446, 0.6095)),
        (0.081, (0.4450, -3.1958, 8.5726, -10.2750, 4.7283, -0.1678, 0.2293, 0.6449)),
    ),
)


def balance_recovery() -> Problem:
    """Choose the activation of ankle, knee and hip at 19 times each, 57 variables in all.

    The platform's measured motion was never published, so values differ from the paper's.
    """
    return Problem(
        "balance",
        _performance,
        cube(-1, 1, 3 * _NODES),
        x0=np.zeros(3 * _NODES),
        citation=f"{citations.EASTERLING}, section 2",
        budget=10**6,
    )


@usual_promotion()
def _performance(x: Vector) -> Scalar:
    """Integrate the motion and the cost over 1.8 s by the semi-implicit Euler method."""
    x = as_floats(x)

    def step(state: Motion, inputs: tuple[Joints, Scalar]) -> tuple[Motion, None]:
        (lean, rate, cost), (activation, platform) = state, inputs
        angles, speeds = _joints(lean), _joints(rate)
        torques = passive_torques(angles) + active_torques(angles, speeds, activation)
        acceleration = lean_acceleration(lean, rate, torques, platform)
        cost += _TIME_STEP * _cost_rate(lean, rate, acceleration, torques)
        rate += _TIME_STEP * acceleration
        return (lean + _TIME_STEP * rate, rate, cost), None

    lean = jnp.asarray(-np.cumsum(_INITIAL_ANGLES), x.dtype)
    rest = lean, jnp.zeros_like(lean), jnp.zeros((), x.dtype)
    inputs = activations(x), jnp.asarray(_platform_acceleration(), x.dtype)
    return lax.scan(step, rest, inputs)[0][2]


@usual_promotion()
def activations(x: Vector) -> Float[Array, "steps 3"]:
    """Return each joint's activation at every time step, changing by at most 1.25 a node.

    Each variable picks a place in the interval that its node can reach from the one before.
    """

    def follow(previous: Joints, choice: Joints) -> tuple[Joints, Joints]:
        low, high = jnp.maximum(previous - 1.25, -1), jnp.minimum(previous + 1.25, 1)
        node = (high + low) / 2 + choice * (high - low) / 2
        return node, node

    _, nodes = lax.scan(follow, jnp.zeros(3, x.dtype), x.reshape(3, _NODES).T)
    share = like((np.arange(_STEPS_PER_NODE)[:, None] + 0.5) / _STEPS_PER_NODE, x)
    return (nodes[:-1, None] * (1 - share) + nodes[1:, None] * share).reshape(-1, 3)


def passive_torques(angles: Joints) -> Joints:
    a, k, h = jnp.degrees(angles) * like(_AS_PRINTED, angles)

    def exp(power: Array) -> Array:
        # Far beyond a joint's range the fitted exponentials would make the motion blow up.
        return jnp.exp(jnp.minimum(power, 6))

    ankle = exp(2.1016 - 0.0843 * a - 0.0176 * k) - exp(-7.97634 + 0.1949 * a + 0.0008 * k) - 1.792
    knee = (
        exp(1.8 - 0.0460 * a - 0.0352 * k + 0.0217 * h)
        - exp(-3.971 + 0.0004 * a + 0.0495 * k - 0.0128 * h)
        + exp(2.220 - 0.150 * k)
        - 4.820
    )
    hip = exp(1.4655 - 0.0034 * k - 0.0750 * h) - exp(1.3403 - 0.0226 * k + 0.0305 * h) - 8.072
    return 2 * jnp.stack([ankle, knee, -hip])


def active_torques(angles: Joints, speeds: Joints, activation: Joints) -> Joints:
    angles = jnp.clip(angles * like(_AS_PRINTED, angles), *like(_FITTED_ANGLES, angles))
    isometric = []
    for angle, level, directions in zip(angles, activation, _MUSCLES, strict=True):
        pushing, pulling = (
            share * jnp.polyval(like(fit, angle), angle) for share, fit in directions
        )
        isometric.append(jnp.where(level > 0, pushing, pulling))
    # The torque falls to 0 at 20 rad/s of shortening, and rises to 1.5 times when lengthening.
    shortening = jnp.clip(speeds * jnp.sign(activation), -10 / 4.75, 20)
    hill = (20 - shortening) / (20 + 2.5 * shortening)
    return _STRENGTH * jnp.stack(isometric) * hill * activation


@usual_promotion()
def lean_acceleration(lean: Joints, rate: Joints, torques: Joints, platform: Scalar) -> Joints:
    """Solve Lagrange's equations for the three segments, in the frame of the platform."""
    inertia, cos, sin = like(_INERTIA, lean), jnp.cos(lean), jnp.sin(lean)
    mass = inertia * (cos[:, None] * cos + sin[:, None] * sin)
    centrifugal = _sum3(inertia * (sin[:, None] * cos - cos[:, None] * sin) * rate**2)
    toppling = like(_MOMENTS, lean) * (_GRAVITY * sin - platform * cos)
    forces = jnp.diff(torques, append=jnp.zeros(1, lean.dtype)) + toppling - centrifugal
    # Cramer's rule, because a 3 x 3 factorization at every step would cost far more.
    cofactors = jnp.cross(jnp.roll(mass, -1, axis=0), jnp.roll(mass, -2, axis=0))
    return _sum3(cofactors * forces) / _sum3(cofactors[0] * mass[0])


def _cost_rate(lean: Joints, rate: Joints, acceleration: Joints, torques: Joints) -> Scalar:
    """The integrands of the paper's seven terms, with their weights."""
    weights, cos, sin = like(_MOMENTS / _MASSES.sum(), lean), jnp.cos(lean), jnp.sin(lean)
    return (
        1000 * jnp.abs(_sum3(weights * sin))
        + 500 * _excess(_joints(lean), _ANGLE_LIMITS)
        + 500 * _excess(_joints(rate), _SPEED_LIMITS)
        # The tiny term keeps the gradient finite at rest.
        + 50 * jnp.sqrt(_sum3(rate**2) + 1e-20)
        + 100 * jnp.abs(_sum3(weights * cos * rate))
        + 25 * jnp.abs(_sum3(weights * (cos * acceleration - sin * rate**2)))
        + 0.025 * _sum3(torques**2)
    )


def _joints(segments: Joints) -> Joints:
    return -jnp.diff(segments, prepend=jnp.zeros(1, segments.dtype))


def _excess(values: Joints, limits: np.ndarray) -> Scalar:
    values = values * like(_AS_PRINTED, values)
    return _sum3(jnp.abs(values - jnp.clip(values, *like(limits, values))))


def _platform_acceleration() -> np.ndarray:
    """One period of a sine: the platform starts and ends at rest."""
    phase = (np.arange((_NODES - 1) * _STEPS_PER_NODE) + 0.5) * _TIME_STEP / _PLATFORM_TIME
    peak = 2 * np.pi * _PLATFORM_TRAVEL / _PLATFORM_TIME**2
    return np.where(phase < 1, peak * np.sin(2 * np.pi * phase), 0)


def _sum3(terms: Float[Array, "*n 3"]) -> Float[Array, "*n"]:
    """Add along the last axis. XLA fuses this with its neighbors, but not `jnp.sum`."""
    return terms[..., 0] + terms[..., 1] + terms[..., 2]
