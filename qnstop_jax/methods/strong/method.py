"""STRONG's iteration: fit a model, choose a trial point, test it, and resize the trust region."""

import dataclasses

import jax
import jax.numpy as jnp

from qnstop_jax import linalg, loops
from qnstop_jax.arrays import choose, typed_like
from qnstop_jax.linalg.shapes import Count, Flag, Matrix, Points, Scalar, Values, Vector
from qnstop_jax.methods import parts, penalties, quadratic, sampling
from qnstop_jax.methods.qnstop import regression, secant
from qnstop_jax.methods.quadratic import Quadratic
from qnstop_jax.methods.strong import step as steps
from qnstop_jax.methods.strong.experiment import Experiment, State
from qnstop_jax.methods.strong.samples import Sample, welch_p_value
from qnstop_jax.status import Status


@dataclasses.dataclass(frozen=True, kw_only=True)
class STRONG(Experiment):
    """A local trust-region search for noisy objectives, by Chang, Hong and Wan (2013).

    Args:
        radius: Δ₀, in the user's units. By default 2, kept within 1% to 10% of each side.
        threshold: Δ̃, the radius at which stage II and its quadratic model take over; 0.6·Δ₀.
        replications: n₀, the fewest evaluations of a center or a trial point under noise.
        design_replications: the evaluations of each design point, or of a supplied gradient.
        eta0: the share of the predicted reduction that accepts a step.
        eta1: the share that enlarges Δ.
        gamma1: the factor that shrinks Δ: 0.9, or 0.5 without noise.
        gamma2: the factor that enlarges it: 1.11, or 2 without noise.
        alpha: the level of the first test.
        alpha_decay: the test of iteration k has the level `alpha * alpha_decay**k`.
        gradient: "regression", or "autodiff" for the gradient of a JAX objective.
        hessian: "regression" on a central composite design, "bfgs", or "auto" for the first
            with up to 17 variables.
        step: "exact" minimizes the model in the trust region; "cauchy" is the paper's step.
        batch_size: the points of one `ask`; by default those of stage I's design, or 1 with
            common random numbers.
    """

    name = "strong"

    def tell(
        self, state: State, points: Points, values: Values, gradients: Points | None = None
    ) -> State:
        if self.needs_gradients and gradients is None:
            raise TypeError('With gradient="autodiff", tell needs gradients= at the points')
        new = typed_like(state, self._record(state, points, values, gradients))
        new = loops.when(new.phase.testing & new.phase.finished, self._test_trial, new)
        return loops.when(~new.phase.testing & new.phase.finished, self._propose, new)

    def status(self, state: State) -> Count:
        """Without noise the region shrinks until floats cannot resolve it."""
        eps = jnp.finfo(state.center.dtype).eps
        axes = jnp.where(self.setting.steps, 0, self._axes(state.trust_radius, state.center))
        collapsed = (jnp.max(axes) < 4 * eps) & (state.trust_radius < self._threshold / 16)
        return parts.stop_if(collapsed, Status.CONVERGED)

    def _propose(self, state: State) -> State:
        """Build the model and choose the trial point: steps 1 and 2 of the paper."""
        sites = self._sites(state, jnp.arange(state.totals.shape[1]))
        means = state.totals[0] / state.totals[1]
        state = self._update_model(state, sites, means)
        # If the objective fails at the center, try the lowest site, or else a random point.
        key, escape_key = sampling.split(state.key)
        random_point = sampling.uniform(escape_key, state.center.shape, state.center.dtype)
        fallback = sites[jnp.argmin(parts.failures_last(means))]
        fallback = jnp.where(jnp.any(state.totals[1] > 0), fallback, random_point)
        trial = jnp.where(state.at_center.size > 0, self._trial(state), fallback)
        state = state._replace(key=key, trial=trial, at_trial=Sample.empty(trial))
        replications = self._sample_size(self.replications, state.inner, 4, self._noisy(state))
        return self._plan(state, True, replications, replications)

    def _update_model(self, state: State, sites: Points, means: Values) -> State:
        old, axes = state.model, self._axes(state.trust_radius, state.center)
        if self.needs_gradients:
            model = old._replace(gradient=state.at_center.gradient)
        else:
            coded = (sites - state.center) / axes
            model = self._fit(state, coded, means, old.in_units(axes)).in_units(1 / axes)
            # The designs of one inner loop are orthogonal and differ only in scale, so their joint
            # regression is the mean of their fits, weighted by the information in each.
            gained = jnp.sum(state.totals[1]) * self._reach(state) ** jnp.array([2, 4])
            weights = jnp.where(state.inner > 0, state.weights, 0) + gained
            shares = jnp.where(weights > 0, gained / weights, 1)
            pooled = ((1 - w) * a + w * b for w, a, b in zip(shares, old, model, strict=True))
            model, state = Quadratic(*pooled), state._replace(weights=weights)
        if not self._fits_hessian(len(axes)):
            change = model.gradient - old.gradient
            hessian = _bfgs(old.in_units(axes).hessian, state.last_step / axes, change * axes)
            model = model._replace(hessian=hessian / axes / axes[:, None])
        model = Quadratic(*(jnp.where(jnp.isfinite(part), part, 0) for part in model))
        return state._replace(model=model, last_step=jnp.zeros_like(axes))

    def _fit(self, state: State, sites: Points, means: Values, old: Quadratic) -> Quadratic:
        """Regress the mean responses on the design (equations 10 and 11)."""
        used, curved = penalties.usable(means), self._second_stage(state)
        if not self._fits_hessian(sites.shape[1]):
            # Curvature would bias the slopes of a design that the box has shifted off the center.
            bend = old._replace(gradient=jnp.zeros_like(old.gradient))
            means -= jnp.where(curved, jax.vmap(bend.change)(sites), 0)
            return old._replace(gradient=regression.least_squares(sites, means, used).gradient)
        plane = old._replace(gradient=regression.least_squares(sites, means, used).gradient)
        return loops.when(curved, lambda _: quadratic.fit(sites, means, used), plane)

    def _local_model(self, state: State) -> tuple[Quadratic, Vector]:
        """Return this stage's model in the units of the trust region's axes, and those axes."""
        axes = self._axes(state.trust_radius, state.center)
        gradient, hessian = state.model.in_units(axes)
        return Quadratic(gradient, jnp.where(self._second_stage(state), hessian, 0)), axes

    def _trial(self, state: State) -> Vector:
        model, axes = self._local_model(state)
        origin = parts.snap(state.center, self.setting.steps)

        def project(step: Vector) -> Vector:
            wanted = origin + axes * step
            allowed = parts.snap(wanted, self.setting.steps)
            return jnp.where(allowed == wanted, step, (allowed - origin) / axes)

        solve = steps.exact_point if self.step == "exact" else steps.cauchy_point
        step = jnp.nan_to_num(solve(model, self._reach(state), project))
        return parts.snap(origin + axes * step, self.setting.steps)

    def _test_trial(self, state: State) -> State:
        """Test the trial point, then move or gather more data: step 4 of the paper."""
        model, axes = self._local_model(state)
        step = (state.trial - parts.snap(state.center, self.setting.steps)) / axes
        predicted = -model.change(step)
        ratio = (state.at_center.value - state.at_trial.value) / predicted
        passed, noisy = (predicted > 0) & (ratio >= self.eta0), self._noisy(state)
        if self.setting.may_be_noisy:
            passed &= ~noisy | self._significant(state, model, predicted)
        failing = state.at_center.size == 0
        inner_loop = ~passed & ~failing & self._second_stage(state) & noisy
        factor = self._resize(passed, ratio, linalg.norm(step), noisy)
        factor = jnp.where(inner_loop | failing | (state.inner > 0), 1, factor)
        moved = state._replace(
            center=state.trial,
            at_center=state.at_trial,
            last_step=jnp.where(failing, 0, step * axes),
        )
        state = choose(passed | failing, moved, state)
        # Once the region fills the box, further growth would only have to be undone.
        full = jnp.all(axes >= 0.5) & (factor > 1)
        return self._plan_design(
            state._replace(
                trust_radius=state.trust_radius * jnp.where(full, 1, factor),
                iteration=state.iteration + ~inner_loop,
                inner=jnp.where(inner_loop, state.inner + 1, 0),
            ),
            check_noise=~passed,
        )

    def _significant(self, state: State, model: Quadratic, predicted: Scalar) -> Flag:
        """Return whether the trial passes the sufficient-reduction test (section 3.3.2)."""
        zeta = steps.sufficient_reduction(model, self._reach(state), self._second_stage(state))
        # The box can cut a step so short that the lemma's reduction is out of reach.
        margin = self.eta0**2 * jnp.minimum(zeta, predicted)
        level = self.alpha * jnp.asarray(self.alpha_decay) ** state.iteration
        return welch_p_value(state.at_center, state.at_trial, margin) < level

    def _resize(self, passed: Flag, ratio: Scalar, length: Scalar, noisy: Flag) -> Scalar:
        """Return the factor for the outer loop's radius (section 3.3.3)."""
        expand = jnp.where(noisy, 1.11, 2.0) if self.gamma2 is None else self.gamma2
        factor, shrink = jnp.where(ratio >= self.eta1, expand, 1), self._shrink(noisy)
        # With no noise to overcome, a design much wider than the step only adds bias.
        factor = jnp.where(noisy | (length > 0.9), factor, jnp.maximum(length, shrink))
        return jnp.where(passed, factor, shrink)


def _bfgs(hessian: Matrix, step: Vector, change: Vector) -> Matrix:
    """Apply equation 3 where it keeps the Hessian positive definite."""
    rise = jnp.sum(step * change)
    # The paper's identity matrix would not follow the objective's scale.
    first = rise / jnp.sum(step**2) * jnp.eye(len(step), dtype=step.dtype)
    updated = secant.bfgs(jnp.where(jnp.any(hessian != 0), hessian, first), step, change)
    return jnp.where(rise > 0, updated, hessian)
