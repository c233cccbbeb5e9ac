import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import both_modes, riccati

from jaxeis import Event, SolveWarning, Status, solve

GOOD = {"f": riccati, "y0": jnp.ones(2), "t0": 0.0, "t1": 1.0}


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"f": lambda t, y: y}, r"f must take \(t, y, args\)"),
        ({"f": 3}, "f must be a function"),
        ({"f": lambda t, y, args: [y[0], y[1]]}, r"structure.*return jnp.array"),
        ({"y0": [1.0, 2.0]}, r"y0 = jnp.array"),
        ({"y0": [1.0, 2.0], "f": lambda t, y, args: 0.5 * y}, r"y0 = jnp.array"),
        ({"y0": [1.0, 2.0], "f": lambda t, y, args: jnp.sin(y)}, r"y0 = jnp.array"),
        ({"y0": [1.0, 2.0], "f": lambda t, y, args: jnp.stack(y)}, r"y0 = jnp.array"),
        ({"f": lambda t, y, args: None}, "structure"),
        ({"f": lambda t, y, args: y[0]}, r"shape \(\).*shape \(2,\)"),
        ({"f": lambda t, y, args: 1j * y}, "complex.*real"),
        ({"y0": {"x": "1"}}, r"y0\['x'\] is a str"),
        ({"y0": None}, "y0 holds no arrays"),
        ({"t1": np.inf}, "t1 must be finite"),
        ({"t1": jnp.ones(2)}, "t1 must be a real number.*vmap"),
        ({"dt": 0.0}, "dt is 0"),
        ({"dt": np.nan}, "dt is nan"),
        ({"dt": 1e-15}, "past the limit"),
        ({"dt": 1e-320}, "past the limit"),
        ({"steps": 10**12}, "past the limit"),
        *[({"steps": steps}, "steps must be a positive integer") for steps in (0, -3, 2.5, 10.0, True, "7")],
        ({"steps": 10, "dt": 0.1}, "Both steps and dt"),
        ({"steps": 10, "max_steps": 5}, "needs 10 steps"),
        ({"steps": 10, "rtol": 1e-6}, "rtol applies only to adaptive.*steps"),
        ({"rtol": -1e-6}, "rtol.*negative"),
        ({"atol": np.nan}, "atol is nan"),
        ({"start": lambda t: t}, "start applies only to equal steps"),
        ({"steps": 5, "start": lambda t: t}, "start returned shape"),
        ({"scheme": "rk44"}, "Unknown scheme"),
        ({"ts": [0.5, 1.5]}, "outside the span"),
        ({"ts": [0.5, 0.4]}, "out of order"),
        ({"ts": 0.5}, "one-dimensional"),
        ({"rtol": np.ones(3)}, r"rtol has shape \(3,\)"),
        ({"mass": np.eye(2)}, "stiff=True"),
        ({"stiff": True, "mass": np.eye(3)}, r"mass has shape \(3, 3\).*\(2, 2\)"),
        ({"stiff": True, "mass": np.eye(2), "steps": 9}, "mass applies only to adaptive"),
        ({"stiff": True, "scheme": "eis2"}, "needs an implicit scheme"),
        ({"stiff": True, "f": lambda t, y, args: jax.pure_callback(np.sin, y, y)}, "no forward derivative"),
        ({"first_dt": 0}, "first_dt is 0"),
        ({"save": riccati}, "Give ts"),
        ({"on_jump": riccati}, "jump_ts"),
        ({"jump_ts": [0.5, np.nan]}, "jump_ts holds NaN"),
        ({"jump_ts": [0.5], "on_jump": lambda i, y, args: (y, y)}, "on_jump returned the structure"),
        ({"jump_ts": [0.5], "steps": 9, "start": lambda t: t}, "start applies only"),
        ({"events": riccati}, "jaxeis.Event"),
        ({"events": Event(riccati)}, "real scalar"),
        ({"events": Event(lambda t, y, args: y[0] < 0)}, "real scalar"),
        ({"events": Event(lambda t, y, args: 1j * t)}, "real scalar"),
        ({"events": Event(lambda t, y, args: t, update=lambda t, y, args: y[0])}, "update of event 0 returned shape"),
        ({"events": Event(lambda t, y, args: t, update=riccati), "t1": np.inf}, "Event that ends the solve"),
        ({"events": Event(lambda t, y, args: t), "t1": np.inf, "steps": 9}, "t1 is infinite"),
    ],
)
def test_bad_input_names_its_cause_even_under_jit(changes, cause):
    for call in (lambda: solve(**GOOD | changes), jax.jit(lambda: solve(**GOOD | changes))):
        with pytest.raises((ValueError, TypeError), match=cause) as caught:
            call()
        assert type(caught.value) in (ValueError, TypeError)


def test_a_traced_number_of_steps_asks_for_max_steps():
    with pytest.raises(ValueError, match="(?s)steps is traced.*max_steps"):
        jax.jit(lambda x: solve(**GOOD, steps=x))(10)


@both_modes
def test_a_nan_in_y0_is_named_as_the_cause(mode):
    with pytest.warns(SolveWarning, match="y0 is not finite") as caught:
        assert solve(riccati, np.nan, 0.0, 1.0, **mode).status == Status.INVALID_START
    assert "smaller" not in str(caught[0].message)
