"""JAX, batched in the two ways that can use the cores."""

from collections.abc import Callable
from typing import Any

import jax

from benchmarks.speed.race import Runner


def jax_runners(
    name: str, one: Callable[..., Any], own: Any, shared: Any = (), shard: bool = True
) -> dict[str, Runner]:
    """Runners for ``one(own, shared)``, over the leading dimension of every array in ``own``.

    The last array of ``own`` is ``(B, T, ...)``. ``one`` returns all that the job asks for, and
    the first of that is compared. XLA runs a scan on one core, so the second runner gives each
    core a share of the batch.
    """
    batch, frames = jax.tree.leaves(own)[-1].shape[:2]
    batched = jax.vmap(one, (0, None))
    whole, inputs = jax.jit(batched), jax.device_put((own, shared))
    runners = {name: Runner(lambda: jax.block_until_ready(whole(*inputs))[0], batch * frames)}
    if shard and jax.device_count() > 1 and batch % jax.device_count() == 0:
        mesh = jax.sharding.Mesh(jax.devices(), ("cores",))
        split, same = jax.P("cores"), jax.P()
        sharded = jax.jit(
            jax.shard_map(
                batched, mesh=mesh, in_specs=(split, same), out_specs=split, check_vma=False
            )
        )
        shards = (
            jax.device_put(own, jax.NamedSharding(mesh, split)),
            jax.device_put(shared, jax.NamedSharding(mesh, same)),
        )
        runners[f"{name}, sharded"] = Runner(
            lambda: jax.block_until_ready(sharded(*shards))[0], batch * frames
        )
    return runners
