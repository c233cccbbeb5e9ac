"""Patterns, entries and factors, against JAX's dense Jacobian and NumPy's solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from support import assert_close

from jaxeis.integrate.problem.field import trace_field
from jaxeis.integrate.problem.jacobian import own_solver
from jaxeis.linear import chain
from jaxeis.linear.dense import Dense
from jaxeis.linear.dependence import dependence
from jaxeis.linear.matrix import Pattern
from jaxeis.linear.sparse import Sparse

SIZE = 36
RANDOM = np.random.default_rng(0)
FROM, TO = RANDOM.integers(SIZE, size=(2, 20))
MATRIX = RANDOM.normal(size=(SIZE, SIZE)) * (RANDOM.random((SIZE, SIZE)) < 0.04)
Y = jnp.asarray(RANDOM.uniform(1, 2, SIZE))
CHAINED = {
    "slices": lambda y: jnp.diff(jnp.pad(y**2, 1), 2) / y,
    "roll": lambda y: (jnp.roll(y.reshape(6, 6), 1, 0) * y.reshape(6, 6).T).ravel(),
    "reactions": lambda y: (-y).at[TO].add(y[FROM] ** 1.5 * y[TO]).at[3].set(y[4:6].sum()),
    "scalars": lambda y: jnp.array([jnp.sin(y[i]) * y[(5 * i) % SIZE] - jnp.maximum(y[1], 0) for i in range(SIZE)]),
    "switch": lambda y: jnp.where(np.arange(SIZE) % 2, y[::-1], jax.nn.relu(y)),
}
OTHERS = {
    "matrix": lambda y: MATRIX @ jnp.tanh(y) + y @ MATRIX,
    "convolution": lambda y: jnp.convolve(y, np.array([1.0, -2, 1]), "same"),
    "loop": lambda y: jax.lax.fori_loop(0, SIZE - 1, lambda i, x: x.at[i].set(y[i] * y[i + 1]), y),
}


def solver_for(f, y=Y):
    return own_solver(trace_field(lambda t, y, _: f(y), y, None), y, None, None)


@pytest.mark.parametrize("name", CHAINED | OTHERS)
@pytest.mark.exhaustive(keep=[name for name in CHAINED | OTHERS if name != "scalars"])
def test_the_pattern_and_the_entries_are_the_jacobians(name):
    f = (CHAINED | OTHERS)[name]
    solver, wanted = solver_for(f), np.asarray(jax.jit(jax.jacfwd(f))(Y))
    np.testing.assert_array_equal(solver.pattern.matrix.toarray(), wanted != 0)
    ways = [solver._by_colours] + [lambda f, y: chain.entries(f, y, solver.pattern)] * (name in CHAINED)
    for way in ways:
        assert_close(jax.jit(way, static_argnums=0)(f, Y), wanted[solver.pattern.rows, solver.pattern.columns], 1e-13)


def test_an_entry_that_switches_on_later_is_in_the_pattern():
    field = trace_field(lambda t, y, k: jnp.where(t > 5, k * jnp.roll(y, 1), 0) - y, Y, 0.0)
    assert len(own_solver(field, Y, None, None).pattern.rows) == 2 * SIZE


def test_an_unknown_operation_couples_everything():
    assert isinstance(solver_for(lambda y: jnp.fft.fft(y).real), Dense)


@pytest.mark.parametrize("kind", ["sparse", "with a tail", "dense"])
def test_solves_their_transposes_and_the_determinants_sign(kind):
    random = np.random.default_rng(1)
    jacobian = MATRIX + (kind == "with a tail") * random.normal(size=MATRIX.shape) * (random.random(MATRIX.shape) < 0.2)
    pattern, identity = Pattern(jacobian), Pattern(sparse.eye_array(SIZE))
    solver = Dense(None, SIZE, True) if kind == "dense" else Sparse(None, pattern, identity)
    assert kind == "dense" or (8 < len(solver.plan.tail) < SIZE) == (kind == "with a tail")

    @jax.jit
    def run(shift):
        factors = solver.factorize(solver.jacobian(lambda y: jacobian @ y, 0.0, Y), shift)
        x, pull = jax.vjp(lambda b: solver.solve(factors, b), Y)
        return x, pull(Y)[0], factors.sign

    signs, within = set(), 1e-7 if kind == "with a tail" else 1e-9  # Fixed pivots lose digits on so full a matrix.
    for shift in (0.1, 3.0, -3.0, 11.0, -11.0):
        matrix = np.eye(SIZE) - shift * jacobian
        signs.add(sign := np.sign(np.linalg.det(matrix)))
        assert_close(run(shift), (np.linalg.solve(matrix, Y), np.linalg.solve(matrix.T, Y), sign), within)
    assert signs == {1, -1}


def long_chain(y):
    rate = jnp.float64(1)
    for _ in range(600):
        rate = rate * 0.999 + 0.001
    return rate * y


def straight_through(y):
    rounded = jax.custom_jvp(lambda x: jnp.round(x))
    rounded.defjvp(lambda x, v: (rounded(*x), v[0]))
    return rounded(y)


@pytest.mark.parametrize(
    "function",
    [
        lambda y: jax.random.uniform(jax.random.key(0), y.shape) * y,
        long_chain,
        straight_through,
        lambda y: jnp.sign(y + 1j).real,
    ],
    ids=["random key", "long chain", "custom rule", "complex sign"],
)
def test_the_pattern_is_that_of_the_jacobian_through_unusual_operations(function):
    def f(y):
        return jnp.diff(function(y), append=0.0)

    y = jnp.linspace(0.1, 1, 6)
    closed = jax.make_jaxpr(f)(y)
    found = dependence(closed.jaxpr, [np.arange(6)], [None], 6).toarray()
    assert (found == np.eye(6) + np.eye(6, k=1)).all()


def test_factors_keep_the_fill_that_underflows_in_choosing_the_pivots():
    size = 4000
    ring = sparse.eye_array(size, k=-1) + sparse.eye_array(size, k=size - 1) - sparse.eye_array(size)
    jacobian = sparse.csr_array(sparse.block_array([[4e4 * ring, np.ones((size, 1))], [None, -np.eye(1)]]))
    pattern, b = Pattern(jacobian), RANDOM.normal(size=size + 1)
    solver = Sparse(None, pattern, Pattern(sparse.eye_array(size + 1)))
    x = jax.jit(lambda entries: solver.solve(solver.factorize(entries, 1.0), b))(
        jacobian[pattern.rows, pattern.columns]
    )
    assert_close(x - jacobian @ np.asarray(x), b, 1e-8)
