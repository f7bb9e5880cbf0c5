"""The user's own names for each scalar of a model's variables and rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbl._model.named import Named, NamedRows
from jaxbl._model.problem import Box


class Label(NamedTuple):
    name: str
    index: Any = ()  # an int in a vector, and otherwise a tuple

    def __str__(self) -> str:
        parts = self.index if isinstance(self.index, tuple) else (self.index,)
        return self.name + (f"[{', '.join(map(str, parts))}]" if parts else "")


def _name(path: Any, bare: str) -> str:
    """The keys that lead to a leaf. `bare` stands first where they begin with no name."""
    name = ""
    for key in path:
        word = jax.tree_util.keystr((key,), simple=True)
        numbered = isinstance(key, jax.tree_util.SequenceKey | jax.tree_util.FlattenedIndexKey)
        name = f"{name or bare}[{word}]" if numbered else f"{name}.{word}" if name else word
    return name or bare


def _arrays(tree: Any, bare: str) -> Iterator[tuple[str, Any]]:
    """The name of each Box or shape in a pytree, with it."""
    for path, leaf in jax.tree_util.tree_flatten_with_path(tree)[0]:
        if isinstance(leaf, Box | jax.ShapeDtypeStruct):
            yield _name(path, bare), leaf


def _own_names(source: Any) -> list[str] | None:
    if isinstance(source, Named):
        return [name for group in source.names.groups.values() for name in group]
    return list(source.names) if isinstance(source, NamedRows) else None


def labels(tree: Any, bare: str, source: Any = None, member: tuple[int, ...] = ()) -> list[Label]:
    """One for each scalar, in the order of the flat vector.

    Args:
        tree: Of Boxes or shapes.
        bare: The name of what has none.
        source: The function that returns such a tree.
        member: The number of a follower in a list, which comes first in each index.
    """
    if (names := _own_names(tree) or _own_names(source)) is not None:
        places = [(name, member) for name in names]
    else:
        leaves = _arrays(tree, bare)
        places = [(name, member + i) for name, leaf in leaves for i in np.ndindex(*leaf.shape)]
    return [Label(name, index[0] if len(index) == 1 else index) for name, index in places]
