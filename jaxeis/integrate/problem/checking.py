"""Checks on the arguments of `solve` that belong together, and the tracing of its functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from ...runtime import mesh
from ...runtime.arrays import Tree
from ...schemes.scheme import Scheme
from . import arguments
from .event import Event, Events
from .field import Field, VectorField, trace_field
from .hooks import Hook, Hooks
from .ivp import IVP
from .jacobian import own_solver, user_solve
from .jumps import Jumps


def refuse(reason: str, **options: Any) -> None:
    """Raise if any of these options is given."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} applies only to {reason}.")


def check_stiff(stiff: object, scheme: Scheme, is_default: bool, linear: dict[str, Any]) -> None:
    """`linear` are the arguments that need an implicit scheme."""
    if isinstance(stiff, str):
        if stiff != "auto":
            raise ValueError(f'stiff is {stiff!r}. Give True, False or "auto".')
        if not is_default:
            raise ValueError('stiff="auto" chooses the schemes itself. Leave scheme out.')
    if not scheme.implicit:
        if stiff:
            raise ValueError("stiff=True needs an implicit scheme, but this one is explicit. Leave scheme out.")
        refuse("an implicit solve. Pass stiff=True as well", **linear)
    if linear["linear_solve"] is not None:
        refuse("a solve that forms the Jacobian, which one with linear_solve does not", sparsity=linear["sparsity"])


class Functions(NamedTuple):
    """The user's functions, traced. They are the fields of an `IVP` with these names."""

    field: Field
    jumps: Jumps | None
    events: Events | None
    save: Hook | None


def trace_functions(
    f: VectorField,
    y0: Tree,
    args: Any,
    others: Tree,
    jumps: Jumps | None,
    on_jump: VectorField | None,
    events: list[Event],
    recorded: int,
    save: VectorField | None,
) -> Functions:
    """`others` are any other values that the solve depends on."""
    recorded = 0 if isinstance(recorded, int) and recorded == 0 else arguments.count("max_events", recorded)

    def traced(others: Tree) -> Functions:
        hooks = Hooks(field := trace_field(f, y0, args, others), y0, args)
        acting = jumps._replace(action=hooks.state(on_jump, "on_jump", "i")) if jumps and on_jump is not None else jumps
        watched = Events.of(events, hooks, recorded) if events else None
        return Functions(field, acting, watched, None if save is None else hooks.output(save))

    found = traced((others, jumps))
    # Inside shard_map, a dose or a condition may be all that differs between the devices.
    return traced((others, found)) if mesh.varying_axes(found[1:]) - found.field.axes else found


def with_solver(
    ivp: IVP, args: Any = None, sparsity: Any = None, linear_solve: Callable[..., Tree] | None = None
) -> IVP:
    """`ivp`, ready for an implicit scheme."""
    if ivp.field.modes == "none" and linear_solve is None:
        raise TypeError(
            "f has no forward derivative in y, nor a reverse one (it may hold a callback), and an implicit scheme "
            "needs its Jacobian. Give that part of f a jax.custom_jvp, or use an explicit scheme."
        )
    if linear_solve is None:
        return replace(ivp, solver=own_solver(ivp.field, ivp.y0, ivp.mass, sparsity))
    return replace(ivp, solver=user_solve(linear_solve, ivp.field, ivp.y0, args))
