"""Each primitive's rule against XLA, on seeded inputs, held in registers and in memory."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native.checks import LANES, assert_same, check, numbers

from jaxeis.native import Unsupported, rules
from jaxeis.native.abi import Header
from jaxeis.native.call import compiled

floats = pytest.mark.parametrize("dtype", [np.float32, np.float64])
sizes = pytest.mark.parametrize("size", [3, 75])
EXACT = ["abs", "neg", "sign", "floor", "ceil", "sqrt", "square", "is_finite"]
CLOSE = [
    "exp",
    "expm1",
    "log",
    "log1p",
    "sin",
    "cos",
    "tan",
    "tanh",
    "sinh",
    "cosh",
    "asin",
    "acos",
    "atan",
    "asinh",
    "acosh",
    "atanh",
    "cbrt",
    "exp2",
]
RELATIONS = ["eq", "ne", "lt", "le", "gt", "ge"]


def draw(dtype, *shapes, seed=0, lanes=LANES):
    random = np.random.default_rng(seed)
    return [numbers(random, dtype, (lanes, *shape)) for shape in shapes]


def tame(*shapes):
    random = np.random.default_rng(1)
    return [random.normal(size=(LANES, *shape)) for shape in shapes]


@floats
def test_exact_operations_on_floats(dtype):
    def function(a, b):
        pairs = [getattr(lax, name)(a, b) for name in ["add", "sub", "mul", "div", "rem", "max", "min", *RELATIONS]]
        rounded = [lax.round(a, way) for way in lax.RoundingMethod]
        cast = [a.astype(kind) for kind in (np.float32, np.float64, np.int32, np.int64, np.uint8, np.uint32, bool)]
        bounded = [lax.clamp(b, a, dtype(2)), lax.max(a, dtype(1)), lax.min(dtype(-1), a), lax.max(abs(a), abs(b))]
        others = [0 * a, a**3, a.view(f"i{a.itemsize}") * (a == a), jnp.where(a == 0, 0, lax.nextafter(a, b))]
        return [getattr(lax, name)(a) for name in EXACT], pairs, rounded, cast, bounded, others

    check(function, *draw(dtype, (5,), (5,), lanes=1001))


@floats
def test_functions_are_within_a_few_roundings_of_numpys(dtype):
    def reference(x):
        with np.errstate(all="ignore"):
            return [getattr(np, name)(x.astype(np.longdouble)).astype(dtype) for name in CLOSE]

    check(
        lambda x: [getattr(lax, name)(x) for name in CLOSE], *draw(dtype, (5,), lanes=4001), ulps=5, reference=reference
    )


@floats
def test_other_functions_agree_with_xlas(dtype):
    def function(a, b):
        simple = [getattr(lax, name)(a) for name in ("logistic", "erf", "erfc", "rsqrt")]
        return simple, a**b, a**2.0, a**-2, lax.atan2(a, b), jnp.log2(a), jax.nn.softplus(a)

    check(function, *draw(dtype, (5,), (5,), lanes=301), ulps=200)


@pytest.mark.parametrize("dtype", [np.int8, np.int32, np.int64, np.uint32, np.uint64])
def test_integers_divide_by_zero_and_overflow_as_in_xla(dtype):
    names = [
        "add",
        "sub",
        "mul",
        "div",
        "rem",
        "max",
        "min",
        "bitwise_and",
        "bitwise_or",
        "bitwise_xor",
        "shift_left",
        "shift_right_logical",
    ]

    def function(a, b):
        pairs = [getattr(lax, name)(a, b) for name in [*names, "shift_right_arithmetic", *RELATIONS]]
        cast = [a.astype(kind) for kind in (np.float32, np.float64, np.int16, np.int64, np.uint32, bool)]
        flags = [(a > b) ^ (b > 2), ~(a > 1) | (b < 3), (a > b).astype(float), (a > b).astype(int), (a > 1) > (b > 1)]
        return pairs, cast, flags, ~a, -a, abs(a), lax.sign(a), a**3, lax.select_n((a % 3).astype(int), a, b, ~b)

    check(function, *draw(dtype, (3,), (3,), lanes=301))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@sizes
def test_complex_numbers(dtype, size):
    def function(a, b):
        simple = [f(a) for f in (abs, jnp.exp, jnp.log, jnp.sqrt, jnp.sin, jnp.cos, jnp.conj, jnp.square, jnp.cumsum)]
        moved = [a.at[1].add(b[0]), jnp.where(a.real > 0, a, 1j), jnp.outer(a[:3], b) @ a, a.at[99].get(mode="fill")]
        return (
            simple,
            moved,
            a * b,
            a / b,
            a**3,
            a**-2,
            a == b,
            a != a,
            a.real * b,
            a.sum(),
            a.astype(np.complex64) != 0,
        )

    check(function, *draw(dtype, (size,), (size,)), ulps=30, signs=False)


@sizes
def test_moving_elements(size):
    def function(x, y):
        padded = [lax.pad(x, y[0], [(1, -1, 0), (-2, 3, 2)]), jnp.pad(y, 2, "edge"), jnp.roll(x, 2, 1), jnp.tile(y, 2)]
        joined = [jnp.stack([y, -y], 1), jnp.concatenate([x, y[None]]), jnp.split(x, [1], 1), jnp.unstack(x), x[:0]]
        return padded, joined, x.T, x[::-1, 1::2], x.T.reshape(2, -1), jnp.broadcast_to(-y, x.shape), jnp.tril(x)

    check(function, *draw(float, (4, size), (size,)), shared=[1])


@sizes
@pytest.mark.parametrize("mode", ["fill", "clip", "promise_in_bounds"])
def test_indices_out_of_range_stay_within_the_buffers(size, mode):
    def function(x, y, i):
        at = x.at[i[:2], i[2:]]
        read = [x.at[i].get(mode=mode), at.get(mode=mode), jnp.take_along_axis(x, i[:, None], 1, mode=mode)]
        written = [getattr(at, name)(y[:2], mode=mode) for name in ("add", "subtract", "multiply", "min", "max")]
        windows = [lax.dynamic_slice(x, i[:2], (2, 2)), lax.dynamic_update_slice(x, y[None, 1:], i[2:]), x]
        known = [y.at[np.array([2, 0, 2, 500])].add(1, mode=mode), y.at[np.arange(size)[::-1] + 1].get(mode=mode)]
        table = jnp.arange(60.0).reshape(3, 20)[i[0]]
        return read, written, windows, known, table, x.at[:, i[0]].set(-1, mode=mode), y[i.astype(np.uint32)[0]]

    wild = np.where(*draw(bool, (4,), seed=3), *draw(np.int32, (4,)), np.arange(4 * LANES).reshape(-1, 4) % 3)
    check(function, *tame((4, size), (size,)), wild, ulps=2)


@pytest.mark.parametrize("size", [3, 19])
def test_reductions_keep_nan(size):
    def function(x):
        extremes = [f(x, axis) for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin) for axis in (0, 1, None)]
        flags = [f(x > 0, axis) for f in (jnp.any, jnp.all, jnp.sum) for axis in (0, 1, None)]
        return extremes, flags, jnp.sort(x), jnp.argsort(x), lax.cummax(x, 1, reverse=True), x[:0].sum()

    check(function, *draw(float, (5, size)), signs=False)


@pytest.mark.parametrize("size", [3, 37])
def test_sums_products_and_linear_systems(size):
    def function(a, x):
        sums = [a.sum(0), a.sum(1), a.sum(), x.prod(), jnp.cumsum(a, 1), jnp.cumprod(x), jnp.polyval(x[:3], x)]
        products = [a @ x, x @ a, x @ x, a[:2] @ a.T, a.T @ a[:, 1:], jnp.einsum("ij,ij->i", a, a), jnp.outer(x, x)]
        matrix = a + 2 * size**0.5 * np.eye(size)[::-1]
        solved = jax.value_and_grad(lambda x: jnp.linalg.solve(matrix, x)[0])(x)
        return sums, products, solved, jnp.interp(x, jnp.linspace(-1, 1, size), a[0]), jnp.linalg.norm(x)

    check(function, *tame((size, size), (size,)), ulps=100, signs=False)


@sizes
@pytest.mark.parametrize("shared", [[], [1]])
def test_loops_and_branches_that_differ_between_lanes(size, shared):
    def function(x, k):
        def swap(carry):
            i, a, b = carry
            return i + 1, b.at[i].add(a[0]), a[::-1] * 0.9

        def accumulate(total, row):
            return total.at[1].set(row) + total[0], total

        _, a, b = lax.while_loop(lambda c: c[0] < 4 * abs(k), swap, (0, x, x))
        chosen = lax.switch((2 * k + 1).astype(int), [jnp.sin, lambda x: x.at[0].set(3), lambda x: x], a)
        scanned = [lax.scan(accumulate, b, x[:3], reverse=flag, unroll=1 + 2 * flag) for flag in (False, True)]
        return a, b, x, chosen, scanned, lax.cond(k > 0, lambda: (a, b), lambda: (b, 2 * x))

    check(function, *tame((size,), ()), shared=shared, ulps=20, signs=False)


def test_a_row_of_a_table_follows_its_index_from_pass_to_pass():
    def function(x):
        def step(x, _):
            row = lax.dynamic_index_in_dim(np.cos(np.arange(240.0)).reshape(3, 80), (x > 0).astype(int), keepdims=False)
            return jnp.sin(3 * x + row[0] * row[1]), (row[2] / row[79], row)

        return lax.scan(step, x, length=6)

    check(function, *tame(()), ulps=1e4, signs=False)


def test_known_values_fold_as_xla_computes_them():
    x, i = draw(float, (9,))[0][0], draw(np.int32, (9,))[0][0]

    def function():
        a, n = jnp.asarray(x), jnp.asarray(i)
        return [
            a.astype(np.int32),
            lax.div(n, n[::-1]),
            lax.rem(n, n[::-1]),
            jnp.exp(a),
            jnp.sin(a),
            lax.max(a, a[::-1]),
        ]

    assert_same(jax.jit(compiled(jax.make_jaxpr(function)()))(), function(), ulps=4)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: jnp.fft.fft(x).real, "fft"),
        (lambda x: x.astype(np.float16), "float16"),
        (lambda x: x.at[0].apply(jnp.sin), "scatter"),
        (partial(jax.debug.print, "{}"), "effects"),
    ],
)
def test_what_is_not_covered_is_named(function, named):
    with pytest.raises(Unsupported, match=named):
        compiled(jax.make_jaxpr(function)(np.ones(4)))


def test_a_new_parameter_of_a_known_primitive_is_refused():
    with pytest.raises(Unsupported, match="parameter rounding of add"):
        rules.check("add", frozenset(["rounding"]))


def test_the_interface_is_laid_out_as_a_c_compiler_would():
    text = "struct XLA_FFI_A { int a; void* b; };\nstruct XLA_FFI_B { int c; // no;\n int d; XLA_FFI_A e; int f; };"
    assert (Header(text).field("B.e.b")[0], Header(text).size("B")) == (16, 32)
    with pytest.raises(Unsupported, match="B.g"):
        Header(text).field("B.g")


@floats
def test_logarithms_and_products_that_must_be_exact(dtype):
    def run(function, *xs):
        return jax.jit(compiled(jax.make_jaxpr(function)(*xs)))(*xs)[0]

    exponents = np.arange(-120, 120)
    powers, tiny = (2.0**exponents).astype(dtype), np.finfo(dtype).smallest_subnormal * 1000
    assert (run(jnp.log2, powers) == exponents).all()
    assert run(lambda x: x + jnp.log(tiny), dtype(0)) == pytest.approx(np.log(tiny), rel=1e-6)
    near_one = (1 + np.array([3e-4j, -1e-5 + 1e-6j, 1e-3 - 2e-3j])).astype(np.result_type(dtype, 1j))
    np.testing.assert_allclose(run(jnp.log, near_one).real, np.log(near_one.astype(np.clongdouble)).real, rtol=1e-5)
    assert not run(lambda r: jnp.cross(r, r), np.random.default_rng(0).normal(size=(9, 3)).astype(dtype)).any()


def with_gradient(function):
    return lambda *xs: (function(*xs), jax.grad(lambda xs: jnp.sin(function(*xs)).sum())(xs))


def convolutions(image, kernel):
    strided = lax.conv_general_dilated(image, kernel, (2, 1), [(1, 2), (0, -1)], (1, 2), (2, 1), feature_group_count=1)
    channels_last = lax.conv_general_dilated(image, kernel, (1, 1), "SAME", dimension_numbers=("NCHW", "OIHW", "NHWC"))
    return jnp.append(strided, channels_last)


@pytest.mark.parametrize(
    "function, shapes",
    [
        (lambda a: jnp.linalg.cholesky(a @ a.T + jnp.eye(5)), [(5, 5)]),
        (lambda x: jax.scipy.special.gammaln(3 * x), [(9,)]),
        (lambda x: jax.scipy.stats.norm.cdf(x) + jax.scipy.stats.norm.logcdf(x), [(9,)]),
        (lambda x, k: jnp.append(jnp.convolve(x, k, "same"), jnp.correlate(x, k, "full")), [(90,), (4,)]),
        (convolutions, [(2, 2, 5, 4), (3, 2, 2, 3)]),
    ],
    ids=["cholesky", "gammaln", "normal", "convolve", "images"],
)
def test_library_functions_and_their_gradients(function, shapes):
    xs = [x[0] for x in tame(*shapes)]
    flat = jax.make_jaxpr(with_gradient(function))(*xs)
    for found, wanted in zip(jax.jit(compiled(flat))(*xs), jax.tree.leaves(with_gradient(function)(*xs)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-11)


def test_a_matrix_that_is_not_positive_definite_has_no_factor():
    check(jnp.linalg.cholesky, np.stack([np.diag([1.0, 4 * (-1) ** i]) for i in range(LANES)]))
