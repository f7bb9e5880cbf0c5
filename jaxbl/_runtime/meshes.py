"""JAX's meshes: the one that `devices` asks for, and those that the caller's arrays are on."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, PartitionSpec

from jaxbl._arrays import PyTree
from jaxbl._model.flat import as_array


def mesh_of(devices: Sequence[Any] | Mesh | None) -> Mesh | None:
    """All of the given devices on one axis."""
    if devices is None:
        return None
    listed = np.array(
        devices.devices if isinstance(devices, Mesh) else devices, dtype=object
    ).ravel()
    if (
        not listed.size
        or not all(isinstance(d, jax.Device) for d in listed)
        or len(set(listed)) < listed.size
    ):
        raise TypeError(
            "devices must be a Mesh or a list of distinct devices, such as jax.devices(), "
            f"not {devices!r}."
        )
    return Mesh(listed, ("lanes",))


def is_accelerator(mesh: Mesh | None = None) -> bool:
    """Whether a computation on this mesh, or else on the default device, leaves the CPU."""
    device = jax.config.values["jax_default_device"] if mesh is None else mesh.devices.flat[0]
    return bool(getattr(device, "platform", device or jax.default_backend()) != "cpu")


def callers_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh that `jax.set_mesh` has set, or else one that these arrays are on."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), None)


def is_anywhere(tree: Any) -> bool:
    """Whether nothing ties these arrays to a device, so that their shapes say all about them."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    free = all(not isinstance(a, jax.core.Tracer) and not a.committed for a in arrays)
    return free and callers_mesh(arrays) is None


def uploaded(tree: PyTree) -> PyTree:
    """Return it with its NumPy arrays on the default device, so that no call has to copy them."""

    def placed(leaf: object) -> object:
        return jax.device_put(as_array(leaf)) if isinstance(leaf, np.ndarray) else leaf

    with jax.core.eval_context():
        return jax.tree.map(placed, tree)


def placed_like(shapes: Any, inputs: Any, committed: bool) -> Any:
    """The shapes of results, which are on the default device if `committed` or if an input is.

    JAX compiles a program again for inputs that differ in this alone.
    """
    given = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.ShapeDtypeStruct)]
    if not (committed or any(leaf.sharding for leaf in given)):
        return shapes
    sharding = jax.device_put(0).sharding
    return jax.tree.map(lambda shape: shape.update(sharding=sharding), shapes)


def automatic_mesh(tree: Any) -> AbstractMesh | None:
    """The caller's mesh as `sharded_by_compiler` shows it to a function, unless it is manual."""
    mesh = callers_mesh(tree)
    if mesh is None or mesh.manual_axes:
        return None
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def check_agreement(mesh: Mesh | None, args: tuple) -> None:
    """One program runs on one set of devices."""
    theirs = callers_mesh(args)
    if mesh is not None and theirs is not None and theirs.size != mesh.size:
        raise ValueError(
            f"devices names {mesh.size} devices, but jax.set_mesh or the sharding of args has a "
            f"mesh of {theirs.size}. Pass that mesh as devices, or leave devices out."
        )


def sharded_by_compiler(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a traced function that knows nothing of explicit shardings. Results are replicated."""
    mesh = callers_mesh(arguments)
    if mesh is None:
        return function(*arguments)
    if mesh.manual_axes and any(jax.typeof(a).mat.varying for a in jax.tree.leaves(arguments)):
        raise ValueError(
            "jaxbl's loops do not pass the check_vma of jax.shard_map. Set check_vma=False, or "
            "use jax.vmap on the sharded batch."
        )
    with jax.sharding.use_abstract_mesh(mesh):
        if not mesh.explicit_axes:
            return function(*arguments)
        return jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )(*arguments)
