"""Very many variables, and models as the start."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnstop_jax as qn
from qnstop_jax.space.coordinates import following_start
from qnstop_jax.space.layout import Layout
from qnstop_jax.space.starts import box_and_points

P = 2500
LOWEST = np.random.default_rng(0).normal(size=P).astype(np.float32)


def coupled(x, lowest):
    return jnp.sum((x - lowest) ** 2) + jnp.sum(jnp.diff(x - lowest) ** 2)


@pytest.mark.slow
def test_a_batch_of_fixed_size_descends_and_resumes(tmp_path):
    options = dict(x0=np.zeros(P), args=(LOWEST,), batch_size=64, max_evals=5 * P)
    result = qn.minimize(coupled, **options)
    assert set(np.diff(result.history.nfev[:, 0])) == {64}
    # Exact line searches along 5p random directions leave e⁻⁵ of a sphere, and mirrored ones e⁻²·⁵.
    assert result.fun < np.exp(-2.5) * coupled(np.zeros(P), LOWEST)
    options["max_evals"] = 1000
    whole, options["checkpoint"] = qn.minimize(coupled, **options), tmp_path / "run.npz"
    qn.minimize(coupled, callback=lambda result: result.nit == 9, **options)
    assert qn.minimize(coupled, **options).fun == whole.fun


def test_a_descent_does_not_run_away_on_a_network_without_noise():
    x = np.linspace(-2, 2, 16, dtype=np.float32)[:, None]
    net = eqx.nn.MLP(1, 1, 16, 2, jnp.tanh, key=jax.random.key(0))

    def loss(net):
        return jnp.mean((jax.vmap(net)(x) - np.sin(2 * x)) ** 2)

    result = qn.minimize(loss, x0=net, max_evals=3000)
    centers = result.history.center_value[:, 0]
    # No straight line fits the sine better than 0.44.
    assert result.fun < 0.1 and np.median(centers) < centers[0]


@pytest.mark.slow
@pytest.mark.parametrize("width", [16, 40])
def test_a_network_without_noise_is_fitted_closely_whatever_its_size(width):
    x = np.random.default_rng(0).normal(size=(24, 3)).astype(np.float32)
    y = np.sin(x[:, :1] * x[:, 1:2]) + x[:, 2:]
    net = eqx.nn.MLP(3, 1, width, 2, jnp.tanh, key=jax.random.key(0))
    result = qn.minimize(lambda n: jnp.mean((jax.vmap(n)(x) - y) ** 2), x0=net, max_evals=20_000)
    assert result.fun < 0.003 * y.var()


def small_network():
    rng = np.random.default_rng(0)
    return {"a": rng.normal(size=(2, 3)), "b": np.zeros(3), "c": rng.normal(size=(3, 1))}


def test_a_small_network_has_one_scale_a_layer_with_or_without_bounds():
    asked = [
        qn.Optimizer(bounds, small_network(), max_evals=5000, cheap=True, noisy=True).ask()["a"]
        for bounds in (None, qn.Bounds(-50, 50))
    ]
    reach = np.abs(asked[0] - small_network()["a"]).max(axis=0)
    np.testing.assert_allclose(reach, reach[0, 0])
    np.testing.assert_allclose(*asked)


def test_a_checkpoint_from_before_layers_were_told_apart_keeps_its_coordinates(
    monkeypatch, tmp_path
):
    with monkeypatch.context() as patch:
        patch.setattr(Layout, "is_layered", False)
        optimizer = qn.Optimizer(None, small_network(), max_evals=5000, cheap=True)
        optimizer.tell(np.sum(optimizer.ask()["a"] ** 2, axis=(1, 2)))
        optimizer.save(tmp_path / "run.npz")
    np.testing.assert_allclose(
        qn.Optimizer.load(tmp_path / "run.npz").ask()["a"], optimizer.ask()["a"]
    )


@pytest.mark.slow
def test_bounds_and_failures_in_many_variables():
    def fun(x):
        assert np.abs(x).max() <= 1
        return np.nan if x[0] > 0.5 else np.sum((x - LOWEST) ** 2)

    least = np.sum((np.clip(LOWEST, -1, 1) - LOWEST) ** 2)
    result = qn.minimize(fun, [(-1, 1)] * P, max_evals=5 * P)
    assert result.fun - least < 0.2 * (np.sum(LOWEST**2) - least) and not result.noisy


def test_too_small_a_batch_is_refused():
    with pytest.raises(ValueError, match="2,500 variables, batch_size has to be at least 12"):
        qn.minimize(coupled, x0=np.zeros(P), args=(LOWEST,), batch_size=8)


def test_an_equinox_model_is_trained_under_noise_and_keeps_its_other_leaves(tmp_path):
    def loss(model, key):
        x = jax.random.uniform(key, (32, 1), minval=-2, maxval=2)
        return jnp.mean((jax.vmap(model["net"])(x) - jnp.sin(2 * x)) ** 2)

    net = eqx.nn.MLP(1, 1, 10, 2, jnp.tanh, key=jax.random.key(0))
    model = {"net": net, "steps": jnp.int32(7), "name": "sine", "key": jax.random.key(1)}
    result = qn.minimize(loss, x0=model, max_evals=30_000)
    assert result.fun < 0.1 * loss(model, jax.random.key(2)) and "net.layers.0.weight" in str(
        result
    )
    assert result.x["net"].activation is jnp.tanh and list(result.x) == list(model)
    assert all(result.x[name] is model[name] for name in ("steps", "name", "key"))
    result.save(tmp_path / "result.npz")
    saved = qn.Result.load(tmp_path / "result.npz").x["net.layers.0.weight"]
    np.testing.assert_array_equal(saved, result.x["net"].layers[0].weight)


@jax.tree_util.register_pytree_with_keys_class
class Wrapped:
    """A node that passes for its array, as the variables of Flax's NNX do."""

    def __init__(self, value):
        self.value = value

    def __getattr__(self, name):
        return getattr(vars(self)["value"], name)

    def tree_flatten_with_keys(self):
        return [(jax.tree_util.GetAttrKey("value"), self.value)], None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


@pytest.mark.parametrize("extra", [{}, {"key": Wrapped(jax.random.key(0))}])
def test_wrapped_weights_stay_wrapped(extra):
    model = {"w": Wrapped(jnp.ones((2, 3))), "t": Wrapped(jnp.float32(2))} | extra
    box, given = box_and_points(None, model, 1)
    again = box.layout.unravel(3 * given[0])
    assert given.shape == (1, 7) and jax.tree.structure(again) == jax.tree.structure(model)
    assert again["t"].value == 6 and (again["w"].value == 3).all()


def test_wrapped_weights_stay_wrapped_within_bounds_shaped_as_the_model():
    model = {"w": Wrapped(jnp.ones((2, 3))), "t": Wrapped(jnp.float32(2))}
    box, given = box_and_points(qn.Bounds(0, jax.tree.map(lambda a: a + 1, model)), model, 1)
    assert jax.tree.structure(box.layout.unravel(given[0])) == jax.tree.structure(model)
    np.testing.assert_array_equal(box.upper, given[0] + 1)


def test_a_model_takes_bounds_and_its_single_weights_are_saved(tmp_path):
    model = {"w": Wrapped(jnp.ones((1, 1))), "t": Wrapped(jnp.float32(1)), "f": np.square}

    def loss(m):
        return m["f"](m["w"].value[0, 0] - 5) + m["f"](m["t"].value + 0.5)

    result = qn.minimize(loss, qn.Bounds(-2, 2), model, method="pattern", max_evals=300)
    result.save(tmp_path / "result.npz")
    saved = qn.Result.load(tmp_path / "result.npz").x
    assert saved["w.value"] == 2 and saved["t.value"] == pytest.approx(-0.5, abs=1e-3)


def test_solve_returns_a_model():
    net = eqx.nn.MLP(2, 1, 2, 1, key=jax.random.key(0))
    solve = eqx.filter_jit(
        lambda net: qn.solve(lambda m: jnp.sum(m(jnp.ones(2)) ** 2), key=0, x0=net, max_iters=9).x
    )
    assert abs(solve(net)(jnp.ones(2))[0]) < 0.01 * abs(net(jnp.ones(2))[0])


def test_a_layer_has_one_scale_even_if_it_starts_at_zero():
    kernel = 0.1 * np.random.default_rng(0).normal(size=(16, 16))
    box, given = box_and_points(None, {"a": kernel, "b": np.zeros(16), "c": np.zeros((16, 16))}, 1)
    box = following_start(box, given, None, float)
    scales = box.layout.unravel(box.frame.scale * box.widths)
    np.testing.assert_allclose(scales["a"], np.sqrt(np.mean(kernel**2)))
    # The usual initialization has 1/4 for c, which is more than the root mean square of all.
    sizes = scales["a"][0, 0], (scales["a"][0, 0] + 1 / 4) / 2, 1 / 4
    np.testing.assert_allclose(scales["b"], sizes[1])
    np.testing.assert_allclose(scales["c"] ** 2, np.average(np.square(sizes), weights=[16, 1, 16]))


@pytest.mark.slow
def test_one_start_spreads_its_batch_over_devices(run_script):
    output = run_script(
        """
        import jax, jax.numpy as jnp, numpy as np
        import qnstop_jax as qn

        def fun(x, key):
            return jnp.sum((x - 0.3) ** 2) + 0.01 * jax.random.normal(key)

        problem, options = (fun, [(-1, 1)] * 2), dict(method="spsa", max_iters=20)
        alone, spread = (qn.minimize(*problem, devices=d, **options) for d in (None, 3))
        np.testing.assert_allclose(spread.history.center_value, alone.history.center_value, 1e-3)
        solve = jax.jit(lambda key: qn.solve(*problem, key, devices=3, **options).x)
        print(solve.lower(jax.random.key(0)).as_text())
        """,
        cpu_devices=3,
    )
    assert "manual_computation" in output or "SPMDFullToShardShape" in output
