"""The way in from `scipy.optimize.minimize`."""

import numpy as np
import pytest
import scipy.optimize

import qnstop_jax as qn

BOX = [(-1, 2)] * 2


def bowl(x):
    return np.sum((x - 0.3) ** 2)


def through_scipy(fun=bowl, x0=(0, 0), bounds=BOX, **keywords):
    return scipy.optimize.minimize(fun, x0, method=qn.scipy_method, bounds=bounds, **keywords)


def test_scipy_minimize_takes_it_as_a_method():
    seen = []
    result = through_scipy(
        lambda x, shift: scipy.optimize.rosen(x - shift),
        args=(0.5,),
        callback=seen.append,
        options={"maxfev": 1500, "seed": 3},
    )
    assert isinstance(result, scipy.optimize.OptimizeResult) and result.success
    assert result.nfev <= 1500 and len(seen) == result.nit and seen[0].shape == (2,)
    np.testing.assert_allclose(result.x, 1.5, atol=1e-3)


def test_scipys_convention_for_stopping():
    def stop(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    assert through_scipy(callback=stop).nit == 2


def test_a_looser_tol_ends_the_run_sooner_and_about_that_close():
    def quartic(x):  # A model solves a quadratic in one step, whatever the tolerance.
        return bowl(x) ** 2 + bowl(x) / 100

    loose, tight, whole = (through_scipy(quartic, tol=tol) for tol in (1e-2, 1e-6, None))
    assert loose.nfev < tight.nfev < whole.nfev and loose.status == qn.Status.CONVERGED
    assert abs(loose.x - 0.3).max() < 1e-2 and abs(tight.x - 0.3).max() < 1e-6


def test_a_start_outside_the_bounds_is_clipped(walk):
    seen = []
    through_scipy(lambda x: seen.append(x) or 0.0, (5, -5), options={"method": walk, "maxiter": 1})
    assert seen[0].tolist() == [2, -1]


def test_basinhopping_may_hop_out_of_the_box(walk):
    local = dict(method=qn.scipy_method, bounds=BOX, options={"method": walk, "maxfev": 200})
    result = scipy.optimize.basinhopping(bowl, [0, 0], 3, stepsize=9, minimizer_kwargs=local, rng=0)
    np.testing.assert_allclose(result.x, 0.3, atol=0.02)


def test_an_unknown_option_draws_scipys_warning(walk):
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: xatol"):
        assert through_scipy(options={"method": walk, "maxiter": 2, "xatol": 1}).nit == 2


@pytest.mark.parametrize("bounds", [[(1, 2)], scipy.optimize.Bounds(1, 2)])
def test_one_pair_of_bounds_holds_for_all_variables(bounds, walk):
    result = through_scipy(x0=[2, 2, 2], bounds=bounds, options={"method": walk, "maxfev": 300})
    np.testing.assert_allclose(result.x, [1, 1, 1], atol=0.01)


def test_the_type_of_a_constraint_may_be_in_capitals():
    constraint = {"type": "INEQ", "fun": lambda x: x[0] - 1}
    result = through_scipy(constraints=constraint, options={"method": "surrogate", "maxfev": 200})
    np.testing.assert_allclose(result.x, [1, 0.3], atol=0.01)
