"""What is compiled into a solve."""

from dataclasses import dataclass

from ...runtime.checkpoints import MOST_CHECKPOINTS
from ...schemes.scheme import Scheme


@dataclass(frozen=True, kw_only=True)
class Options:
    """Two solves share a program if these are equal, and their `IVP`s have the same structure and types."""

    scheme: Scheme | None = None
    """None if its coefficients are traced."""
    companions: tuple[Scheme, ...] = ()
    """Schemes on the same nodes that explicit, adaptive steps may change to."""
    stiff_scheme: Scheme | None = None
    """With `stiff="auto"`: the implicit scheme to change to."""
    max_steps: int = 0
    scan: bool = False
    """Whether equal steps run in a `jax.lax.scan`, and not in the loop."""
    steps: int | None = None
    """The length of that scan, if reverse mode may need it."""
    mapped: bool = False
    """Whether that scan runs under `jax.vmap`."""
    dense: int = 0
    """The most steps to store for dense output."""
    postprocess: bool = False
    progress: bool = False
    initialize: bool = False
    control_derivatives: bool = False
    detected_sparsity: bool = True
    """False if the user gave `sparsity` or `linear_solve`."""
    checkpoints: int = MOST_CHECKPOINTS
    """The most states that reverse mode keeps."""
    native: bool | None = None
