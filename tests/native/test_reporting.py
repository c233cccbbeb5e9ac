"""What native code says of itself, and how it is stopped."""

import logging
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, decay, run_python

from jaxeis import solve


def eigenvalues(t, y, _):
    return -jnp.linalg.eigvalsh(jnp.diag(y))


@pytest.mark.parametrize(
    "f, options, words",
    [
        (lambda t, y, _: -0.31 * y, {}, ["as native code", "no linear solver"]),
        (lambda t, y, _: -0.32 * y, {"native": False, "stiff": True}, ["on XLA", "native=False", "solver Dense"]),
        (lambda t, y, _: -0.33 * y, {"steps": 3}, ["as native code"]),
        (lambda t, y, _: -0.35 * y, {"steps": 3, "native": False}, ["on XLA", "native=False"]),
        (eigenvalues, {}, ["on XLA", "eigh", f"test_reporting.py:{eigenvalues.__code__.co_firstlineno + 1}"]),
    ],
)
def test_the_log_says_once_what_runs_and_why(caplog, f, options, words):
    with caplog.at_level(logging.INFO, "jaxeis"):
        for start in (1.0, 2.0):
            solve(f, jnp.full(2, start), 0.0, 1.0, **options)
    (message,) = caplog.messages
    assert all(word in message for word in words), message


def test_a_switch_prints_the_code(monkeypatch, capsys):
    monkeypatch.setenv("JAXEIS_PRINT_CODE", "1")
    solve(lambda t, y, _: -0.34 * y, 1.0, 0.0, 1.0)
    assert "define private void @kernel" in capsys.readouterr().err


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs a timer signal")
def test_ctrl_c_during_a_solve_loses_neither_a_reference_nor_a_donated_array():
    code = """
import signal, jax, jax.numpy as jnp, jaxeis
jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGALRM, signal.default_int_handler)
end = lambda t1: jaxeis.solve(lambda t, y, _: jnp.cos(t), 0.0, 0.0, t1, max_dt=1e-3, max_steps=10**9, native=True).y
reference, array = jax.new_ref(jnp.zeros(())), jnp.zeros(())
store = jax.jit(lambda t1: jax.ref.set(reference, (), end(t1)))
update = jax.jit(lambda old, t1: 0 * old + end(t1), donate_argnums=0)

def donate(t1):
    global array
    array = update(array, t1)

for run, read in ((store, lambda: reference[...]), (donate, lambda: array)):
    run(1.0), float(read())
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        run(1e4), signal.pause()
    except KeyboardInterrupt:
        print(read())
"""
    assert_close(np.array(run_python("-c", code).split(), float), np.sin([1e4, 1e4]), 1e-6)


def test_tables_are_not_copied_into_every_lane():
    def end(rate, table):
        return solve(lambda t, y, _: table[(1000 * t).astype(int)] + decay(t, y, rate), 1.0, 0.0, 1.0).y

    shapes = jax.ShapeDtypeStruct((1000,), float), jax.ShapeDtypeStruct((5, 50_000), float)
    program = jax.jit(jax.vmap(jax.vmap(end, (0, None)), (None, 0))).lower(*shapes).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * 5 * 50_000


@pytest.mark.parametrize("options", [{}, {"native": False}, {"steps": 20}])
@pytest.mark.exhaustive(keep=["options1"])
def test_complex_constants_that_look_like_a_count(options):
    """XLA in jax 0.10 aborts on the absolute value of such a constant."""

    def end(rate):
        def f(t, y, weights):
            return 1j * rate * jnp.abs(weights) * jnp.abs(y) * y

        return solve(f, jnp.array([0j, 1]), 0.0, 1.0, args=jnp.array([0j, 1]), **options).y[1]

    rates = np.linspace(0.5, 2, 333)
    assert_close(jax.jit(jax.vmap(end))(rates), np.exp(1j * rates), 1e-6)
