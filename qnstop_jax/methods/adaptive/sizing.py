"""Learns each variable's size from the responses, where the start has suggested a wrong one.

A peak at 60,000 may be 0.03 wide. A mirrored design along the variables shows that, since its two
sites then respond alike. The search begins again with a narrower design, until that is linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qnstop_jax import linalg
from qnstop_jax.arrays import choose, ratio
from qnstop_jax.linalg.shapes import Flag, Mask, Points, Scalar, Values, Vector
from qnstop_jax.methods.adaptive import slopes
from qnstop_jax.methods.adaptive.noise import difference
from qnstop_jax.methods.protocol import Setting

# A design is too wide if its residuals bend by this share of what their slopes change them by.
CURVED = 0.4
# Values bend around every minimum. Their design is too wide if it dwarfs the distance to that.
CURVED_VALUES = 100.0
# A rise of this many times the value itself is far more than a descent is likely to gain.
# Then it is enough that both sites lie well above the center.
STEEP, CURVED_IF_STEEP = 1000.0, 3.0
# The most that one design changes a size by, and the most designs that this may take.
LEAP = 1000.0
ROUNDS = 6
# The second site of a probe of residuals lies at this share of the first one's distance, so that
# the two are not both whole periods of a wave away.
UNEVEN = 0.618
# The floats that a design keeps between its center and a site.
FLOATS = 16


class Probe(NamedTuple):
    """What a mirrored design along the variables shows of the residuals, or else of the values."""

    level: Scalar
    """The length of the center's response."""
    linear: Vector
    bent: Vector
    """The lengths of the first and of the second term of Taylor's series, at the sites."""
    failed: Mask
    """Whether one of the variable's two sites did."""
    least: Vector
    """The factor on the design below which too few floats would lie between its sites."""


def probe(points: Points, values: Values, residuals: Float[Array, "n m"]) -> Probe:
    """Read the center, one site for each variable, and then the second sites."""
    table, worked = residuals if residuals.size else values[:, None], values < jnp.inf
    a, found = slopes.offsets(points)[0], slopes.measure(points, worked, table, None)
    lengths = jax.vmap(linalg.norm)
    linear, bent = lengths(found.slopes * a[:, None]), lengths(found.bends * a[:, None] ** 2 / 2)
    level = jnp.where(worked[0], linalg.norm(table[0]), jnp.inf)
    failed = ~worked[1:].reshape(2, -1).all(axis=0)
    return Probe(level, linear, bent, failed, ratio(FLOATS * jnp.spacing(abs(points[0])), abs(a)))


def can_probe(setting: Setting) -> bool:
    """Noise would pass for a bend, walls turn the sites, and known points would be set aside."""
    return not (setting.noisy or setting.recalls or setting.walls)


def is_steep(values: Values, least: Scalar) -> Flag:
    """Return whether some of the values dwarf the least one."""
    highest = jnp.max(values, where=values < jnp.inf, initial=0)
    return (highest > STEEP**1.5 * jnp.abs(least)) & (least != 0)


class Sizes(NamedTuple):
    start: Vector
    factors: Vector
    """On the sizes that the start suggests."""
    straight: Vector
    """The share of each size over which the residuals are nearly linear."""
    open: Mask
    """The variables whose size has yet to be confirmed."""
    rounds: Scalar
    first: Probe

    @classmethod
    def assumed(cls, start: Vector, checked: Mask) -> "Sizes":
        zeros = jnp.zeros_like(start)
        return cls(
            start,
            zeros + 1,
            zeros + 1,
            checked,
            zeros[0],
            Probe(zeros[0], zeros, zeros, zeros > 0, zeros),
        )

    def after(self, probe: Probe, of_residuals: bool) -> "Sizes":
        """Return the sizes after a design at the start."""
        first = choose(self.rounds == 0, probe, self.first)
        rounding = jnp.finfo(first.level.dtype).eps ** 0.75 * first.level
        visible = (probe.linear + probe.bent > rounding) | probe.failed
        curving = ratio(probe.bent, probe.linear + probe.bent / LEAP**2)
        allowed = jnp.where(probe.bent > STEEP * first.level, CURVED_IF_STEEP, CURVED_VALUES)
        excess = curving / (CURVED if of_residuals else allowed)
        wide = visible & ((excess > 1) | probe.failed)
        change = jnp.maximum(jnp.where(probe.failed, 0.01, 0.05 / excess), 1 / LEAP)
        change = jnp.where(wide, change, self._balance(probe, visible) if of_residuals else 1)
        change = jnp.maximum(change, jnp.where(probe.least > 0.5, 1, probe.least))

        futile = (~visible & (change <= 1)) | ((change != 1) & (self.rounds >= ROUNDS))
        futile |= (self.rounds > 0) & self._shows_no_size(first, probe)
        futile |= ~jnp.isfinite(probe.level)
        settled = self.open & ~futile & (change == 1) & of_residuals
        # A straight variable is judged beside the others, so it is not done while they change.
        changing = self.open & (change != 1) & ~futile
        return self._replace(
            factors=jnp.where(self.open, jnp.where(futile, 1, self.factors * change), self.factors),
            straight=jnp.where(settled, jnp.clip(0.01 / curving, 0.01, 1), self.straight),
            open=changing | (settled & changing.any()),
            rounds=self.rounds + 1,
            first=first,
        )

    def _balance(self, probe: Probe, visible: Mask) -> Vector:
        """Return the factors that bring straight variables into proportion with the residuals."""
        least = jnp.min(probe.linear, where=visible & ~probe.failed, initial=jnp.inf)
        usual, most = jnp.maximum(probe.level, least), jnp.max(probe.linear)
        cut = jnp.where(probe.linear > STEEP * usual, ratio(usual, probe.linear), 1)
        # If nothing at all responds, the data dwarf what the model gives at the start.
        faint = ((self.factors > 1) | ~visible.any()) & (most < probe.level / STEEP)
        return jnp.where(faint, jnp.where(visible.any(), ratio(probe.level / 30, most), LEAP), cut)

    def _shows_no_size(self, first: Probe, probe: Probe) -> Mask:
        """Return where the first design had another reason to look too wide than its width."""
        noise = difference(first.level, probe.level) > 0
        slopes = probe.linear / self.factors
        chance_failure = first.failed & (jnp.abs(slopes - first.linear) < first.linear / 2)
        parabola = probe.bent < 2 * first.bent * self.factors**2
        return noise | chance_failure | (parabola & (probe.linear < probe.bent / LEAP**3))
