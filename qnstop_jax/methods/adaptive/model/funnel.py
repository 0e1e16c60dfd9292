"""How far a descent may stray from feasibility, whatever its merit says.

The prices in the merit rest on the models, which a kink, a pole or an exponential can upset. These
rules rest on measured violations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qnstop_jax.arrays import ratio
from qnstop_jax.linalg.shapes import Flag, Mask, Scalar
from qnstop_jax.methods.adaptive.feasibility import Margins


class Funnel(NamedTuple):
    widths: Margins
    """No center may violate a constraint by more. They are 0 until the first fit."""
    far: Bool[Array, " c"]
    """Whether the center violates each by more than a short step could mend."""
    strikes: Scalar
    """The steps in a row that have doubled such a violation, although they were to lessen it."""

    @classmethod
    def begin(cls, zeros: Margins) -> "Funnel":
        return cls(zeros, zeros > 0, jnp.zeros((), zeros.dtype))

    @property
    def misled(self) -> Flag:
        """Whether the models' slopes point the wrong way. One strike may be due to curvature."""
        return self.strikes >= 2

    def fitted(
        self, margins: Margins, violations: Margins, slopes: Margins, room: Margins
    ) -> "Funnel":
        """Begin as wide as the first design shows, and widen only at a feasible center.

        `slopes` are the lengths of the gradients, and `room` the margins that were seen to spare.
        """
        inside = violations <= self.widths / 100
        wider = jnp.maximum(self.widths, inside * jnp.minimum(slopes, room) / 10)
        widths = jnp.where(self.widths > 0, wider, jnp.abs(margins) + slopes)
        return self._replace(widths=widths, far=violations > jnp.minimum(slopes, widths) / 10)

    def bars(self, now: Margins, meant: Margins, found: Float[Array, "n c"]) -> Mask:
        """Return which points cannot be the center, from the violations that were `found` there."""
        most = jnp.maximum(jnp.clip(meant, self.widths, 10 * self.widths), now)
        farther = jnp.sum(self.far * ratio(found - now, self.widths), axis=1) > 0
        return jnp.any(found > most, axis=1) | farther

    def after_step(self, now: Margins, meant: Margins, found: Margins) -> "Funnel":
        growth = jnp.max(jnp.where(self.far & (meant < now), ratio(found, now), 0), initial=0)
        # A violation that has grown a hundredfold spoils the models by itself.
        return self._replace(strikes=(self.strikes + 1 + (growth > 100)) * (growth > 2))
