"""The processes that share one search under `jax.distributed`, and what they must agree on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@jax.jit
def _highest(rows: Array) -> Array:
    return jax.lax.with_sharding_constraint(jnp.max(rows, axis=0), PartitionSpec())


class Team:
    """The processes that hold an array. All of them must call each method, in the same order.

    Attributes:
        alone: Whether this process is the only one.
        leads: Whether it is the one that reads and writes files.
    """

    def __init__(self, array: Array) -> None:
        self._devices: list[Any] = list(array.sharding.device_set)
        members = {device.process_index for device in self._devices}
        self.alone, self.leads = len(members) == 1, jax.process_index() == min(members)

    def _highest(self, own: np.ndarray) -> np.ndarray:
        """The largest of the processes' values, entry by entry."""
        mesh = Mesh(np.array(sorted(self._devices, key=lambda device: device.id)), ("team",))
        sharding = NamedSharding(mesh, PartitionSpec("team"))
        with jax.set_mesh(mesh):
            shape = (mesh.size, *own.shape)
            rows = jax.make_array_from_callback(shape, sharding, lambda _: own[None])
            return np.asarray(_highest(rows))

    def any(self, wish: bool) -> bool:
        return wish if self.alone else bool(self._highest(np.array(wish)))

    def share(self, content: bytes | None) -> bytes | None:
        """What the leading process gives. The others give None."""
        if self.alone:
            return content
        size = int(self._highest(np.array(-1 if content is None else len(content), np.int32)))
        if size <= 0:
            return None if size else b""
        return self._highest(np.frombuffer(content or bytes(size), np.uint8)).tobytes()


def whole(array: Array) -> Array:
    """An array that this process can read, even if others hold parts of it."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return array
    return jax.device_put(array, NamedSharding(array.sharding.mesh, PartitionSpec()))  # type: ignore[attr-defined]
