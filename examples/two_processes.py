"""An ensemble and its gradient, across processes. Start one copy for each:

    python examples/two_processes.py --coordinator 127.0.0.1:7700 --processes 2 --id 0 &
    python examples/two_processes.py --coordinator 127.0.0.1:7700 --processes 2 --id 1

With no arguments it is one process. docs/solving.md says how to start it on a cluster.
"""

import argparse
import json

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import jaxeis

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--coordinator", help="host:port of process 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--id", type=int)
parser.add_argument("--cluster", action="store_true", help="take all three from Slurm, Open MPI or a TPU pod")
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
if options.coordinator or options.cluster:
    loopback = options.coordinator if (options.coordinator or "").startswith("127.") else None
    jax.distributed.initialize(options.coordinator, options.processes, options.id, coordinator_bind_address=loopback)


def oscillator(t, y, args):
    stiffness, damping = args
    return jnp.stack([y[1], jnp.cos(t) - stiffness * y[0] - damping * y[1]])


mesh = jax.make_mesh((jax.device_count(),), ("members",))


@jax.shard_map(mesh=mesh, in_specs=(P(), P("members")), out_specs=P())
def mean_energy(damping, stiffnesses):
    """Each device adapts its own members' steps. The devices talk once, after the solves."""
    ends = jax.vmap(lambda k: jaxeis.solve(oscillator, jnp.zeros(2), 0.0, 10.0, args=(k, damping)).y)(stiffnesses)
    return jax.lax.pmean((ends**2).sum(1).mean(), "members")


members = np.linspace(0.5, 4.0, 256)
stiffnesses = jax.make_array_from_callback(members.shape, NamedSharding(mesh, P("members")), lambda i: members[i])
with jax.set_mesh(mesh):
    energy, gradient = jax.jit(jax.value_and_grad(mean_energy))(0.2, stiffnesses)
print(json.dumps({"processes": jax.process_count(), "energy": float(energy), "gradient": float(gradient)}))
