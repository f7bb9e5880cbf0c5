"""Many scalar variables that have names, held in two arrays so that their number costs nothing."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax

from jaxbl._model.problem import Box


@dataclasses.dataclass(frozen=True)
class Names:
    """The names in their own order, and which of them are integers."""

    names: tuple[str, ...]
    whole: tuple[bool, ...]

    @functools.cached_property
    def groups(self) -> dict[str, list[str]]:
        """The names that each array holds."""
        groups: dict[str, list[str]] = {}
        for name, whole in zip(self.names, self.whole, strict=True):
            groups.setdefault("integer" if whole else "continuous", []).append(name)
        return dict(sorted(groups.items()))

    @functools.cached_property
    def places(self) -> dict[str, tuple[str, int]]:
        """Each name's array, and its index there."""
        groups = self.groups.items()
        return {name: (kind, i) for kind, names in groups for i, name in enumerate(names)}

    def __repr__(self) -> str:
        return f"{len(self.names)} names"


@dataclasses.dataclass(frozen=True, eq=False)
class NamedRows:
    """A function that returns one array of rows, with a name for each."""

    function: Callable[[Any, Any], Any]
    names: tuple[str, ...]

    def __call__(self, x: Any, y: Any) -> Any:
        return self.function(x, y)


@jax.tree_util.register_pytree_with_keys_class
class Named(Mapping[str, Any]):
    """A mapping from names to scalars. As a pytree it has one leaf for each kind of variable."""

    def __init__(self, names: Names, arrays: Any) -> None:
        self.names, self.arrays = names, dict(zip(names.groups, arrays, strict=True))

    @staticmethod
    def of(argument: str, names: Names, values: Mapping[str, Any]) -> "Named":
        """From a user's dict."""
        if odd := sorted(map(repr, values.keys() ^ names.places.keys())):
            raise ValueError(
                f"{argument} must have one entry for each of the problem's names, and no other. "
                f"Add or remove {', '.join(odd[:5])}."
            )
        return Named(names, [[values[name] for name in group] for group in names.groups.values()])

    def __getitem__(self, name: str) -> Any:
        kind, index = self.names.places[name]
        if isinstance(array := self.arrays[kind], Box):
            return Box(array.low[index], array.high[index], integer=array.integer)
        return array[..., index]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names.names)

    def __len__(self) -> int:
        return len(self.names.names)

    def __repr__(self) -> str:
        return f"Named({self.names}, {self.arrays})"

    def tree_flatten_with_keys(self) -> tuple[list[Any], Names]:
        return [(jax.tree_util.DictKey(k), array) for k, array in self.arrays.items()], self.names

    @classmethod
    def tree_unflatten(cls, names: Names, arrays: Any) -> "Named":
        return cls(names, arrays)
