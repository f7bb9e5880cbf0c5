"""The leaves of `args` that are no numbers, such as a network's activation functions."""

import dataclasses
from typing import Any

import jax

from jaxbl._arrays import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """Makes a leaf part of its pytree's structure, which JAX does not trace."""

    leaf: Any


def unwrapped(tree: PyTree) -> PyTree:
    """The pytree as the user gave it."""

    def is_static(node: Any) -> bool:
        return isinstance(node, Static)

    if not any(map(is_static, jax.tree.leaves(tree, is_leaf=is_static))):
        return tree
    return jax.tree.map(
        lambda node: node.leaf if is_static(node) else node, tree, is_leaf=is_static
    )
