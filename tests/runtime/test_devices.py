"""What depends on the device that runs a solve. Other devices are reached by lowering for them."""

import logging

import jax
import jax.numpy as jnp
import pytest

from jaxeis import solve
from jaxeis.runtime import memory


def heat(y0, **options):
    return solve(lambda t, y, _: jnp.diff(jnp.pad(y, 1), 2), y0, 0.0, 1.0, stiff=True, **options).y.sum()


def lower(function, platform, *shape):
    return jax.jit(function).trace(jax.ShapeDtypeStruct(shape, float)).lower(lowering_platforms=(platform,))


@pytest.mark.parametrize(
    ("platform", "function", "solver"),
    [("cpu", heat, "Sparse"), ("cuda", heat, "Dense"), ("cuda", jax.grad(heat), "Dense")],
    ids=["cpu", "cuda", "gradient"],
)
@pytest.mark.exhaustive(keep=["cpu", "cuda"])
def test_the_linear_solver_follows_the_device_and_not_the_default(platform, function, solver, monkeypatch, caplog):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu" if platform == "cpu" else "cpu")
    with caplog.at_level(logging.INFO, "jaxeis"):
        text = lower(function, platform, 2500).as_text()
    assert f"linear solver {solver}" in caplog.text and ("2500x2500" in text) == (solver == "Dense")


def test_past_the_dense_limit_an_accelerator_is_pointed_to_linear_solve():
    with pytest.warns(RuntimeWarning, match="linear_solve"):
        lower(heat, "cuda", 10_001)


def test_dense_jacobians_must_fit_on_the_device_that_has_them(monkeypatch):
    monkeypatch.setattr(memory, "capacity", {"cpu": 2**34, "cuda": 2**30}.get)
    with pytest.raises(ValueError, match="would take 4 GB, and there are 1"):
        lower(jax.vmap(heat), "cuda", 1000, 300)


def operations(parent):
    for operation in (x for region in parent.regions for block in region for x in block):
        yield operation.operation
        yield from operations(operation)


def reads_other_rows(write):
    """Whether what a write puts into a buffer is computed from the whole of that buffer, with no barrier between."""
    buffer, waiting, seen = write.operands[0], [write.operands[1]], set()
    while waiting:
        if (value := waiting.pop()) == buffer:
            return True
        name = getattr(value.owner, "operation", None) and value.owner.operation.name
        if name not in (None, "stablehlo.optimization_barrier", "stablehlo.dynamic_slice") and value not in seen:
            seen.add(value)
            waiting.extend(value.owner.operands)
    return False


@pytest.mark.parametrize("steps", [None, 100])
def test_on_a_gpu_a_row_is_computed_before_it_replaces_one_that_it_reads(steps):
    def end(y0):
        return solve(lambda t, y, _: jnp.stack([y[1], -(y[0] ** 3)]), y0, 0.0, 5.0, steps, native=False).y.sum()

    module = lower(jax.grad(end), "cuda", 2, 40).compiler_ir()
    names = {x: str(x.attributes["callee"]) if x.name == "func.call" else x.name for x in operations(module.operation)}
    writes = [x for x, name in names.items() if "dynamic_update" in name]
    assert writes and not any(map(reads_other_rows, writes))


@pytest.mark.parametrize("file", ["jobs/memory.max", "memory/jobs/one/memory.limit_in_bytes"])
def test_a_containers_limit_counts(file, tmp_path, monkeypatch):
    for name, text in {file: "1000000000\n", "memory.max": "max\n", "own": "0::/jobs/one\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUP", tmp_path / "own")
    monkeypatch.setattr(memory, "capacity", memory.capacity.__wrapped__)
    with pytest.raises(ValueError, match="and there are 1\\."):
        solve(lambda t, y, _: -y, jnp.ones(5000), 0.0, 1.0, dense=True)
