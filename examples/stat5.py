"""Six rates and three noise levels of a signalling model, with their profile likelihoods.

The model and the measurements are those of Boehm et al. (2014), J. Proteome Res. 13, 5685-5694, as
given in the PEtab benchmark collection. Its least negative log-likelihood is 138.222.
"""

import math
import warnings

import numpy as np
from scipy.integrate import ODEintWarning, odeint

import qnstop_jax as qn

# Minutes, and in percent: phosphorylated STAT5A, phosphorylated STAT5B, and the share of STAT5A.
TABLE = np.array(
    [
        (0, 7.9011, 4.5965, 14.7232),
        (2.5, 66.3635, 29.6345, 33.7623),
        (5, 81.1713, 46.0438, 36.7999),
        (10, 94.7303, 81.9747, 49.7176),
        (15, 95.1165, 80.5716, 46.9281),
        (20, 91.4417, 79.0357, 47.8366),
        (30, 91.2571, 75.6724, 46.9287),
        (40, 93.6723, 71.6247, 40.5978),
        (50, 88.7542, 69.0629, 43.7837),
        (60, 85.2697, 67.1474, 44.4574),
        (80, 81.1324, 60.8995, 41.3272),
        (100, 76.1359, 54.8093, 41.0627),
        (120, 65.2481, 43.9813, 39.2358),
        (160, 42.5997, 29.7715, 36.6195),
        (200, 25.1578, 20.0890, 34.8937),
        (240, 15.4302, 10.9618, 32.2111),
    ]
)
TIMES, DATA = TABLE[:, 0], TABLE[:, 1:].T
RATES = "decay", "phosphorylation", "import_homo", "import_hetero", "export_homo", "export_hetero"
NOISES = "noise_A", "noise_B", "noise_share"
# The volume of the cytoplasm over that of the nucleus, and the labelled share of STAT5A.
VOLUMES, LABEL = 1.4 / 0.45, 0.107


def change(state: np.ndarray, time: float, *rates: float) -> list[float]:
    """Monomers pair up under the hormone, enter the nucleus, and come back as monomers."""
    a, b, aa, ab, bb, nuclear_aa, nuclear_ab, nuclear_bb = state.tolist()
    decay, phosphorylation, import_homo, import_hetero, export_homo, export_hetero = rates
    pairing = 1.25e-7 * math.exp(-decay * time) * phosphorylation
    back = export_hetero * nuclear_ab / VOLUMES - pairing * a * b
    return [
        back + 2 * (export_homo * nuclear_aa / VOLUMES - pairing * a * a),
        back + 2 * (export_homo * nuclear_bb / VOLUMES - pairing * b * b),
        pairing * a * a - import_homo * aa,
        pairing * a * b - import_hetero * ab,
        pairing * b * b - import_homo * bb,
        VOLUMES * import_homo * aa - export_homo * nuclear_aa,
        VOLUMES * import_hetero * ab - export_hetero * nuclear_ab,
        VOLUMES * import_homo * bb - export_homo * nuclear_bb,
    ]


def simulate(x: dict[str, float]) -> np.ndarray:
    start, rates = [207.6 * 0.693, 207.6 * 0.307, *[0] * 6], tuple(float(x[k]) for k in RATES)
    try:
        with warnings.catch_warnings(action="error"):
            a, b, aa, ab, bb = odeint(change, start, TIMES, rates, rtol=1e-8, atol=1e-8).T[:5]
    except ODEintWarning:
        return np.nan * DATA
    active_a, active_b = ab + 2 * LABEL * aa, ab + 2 * (1 - LABEL) * bb
    all_a, all_b = active_a + LABEL * a, active_b + (1 - LABEL) * b
    return 100 * np.array([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])


def deviance(x: dict[str, float]) -> qn.Response:
    """Twice the negative log-likelihood: the squared residuals, and the cost of large noise."""
    noise = np.array([x[name] for name in NOISES])
    value = len(TIMES) * np.sum(np.log(2 * np.pi * noise**2))
    return qn.Response(value, residuals=(simulate(x) - DATA) / noise[:, None])


if __name__ == "__main__":
    bounds = {name: qn.Real(1e-5, 1e5, log=True) for name in RATES + NOISES}
    guess = dict(zip(bounds, [0.01, 1e4, 1e3, 0.01, 0.01, 0.01, 10, 10, 10], strict=True))
    fit = qn.minimize(deviance, bounds, guess, tol=1e-3)
    print(f"Negative log-likelihood {fit.fun / 2:.3f}, after {fit.nfev} evaluations")
    # One run takes a millisecond, which is less than it takes to choose each point by a model.
    found = qn.intervals(deviance, fit, bounds, cheap=True, max_evals=1200)
    print(found)
    found.plot("stat5.png")
