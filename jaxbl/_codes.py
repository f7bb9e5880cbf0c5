"""Integer codes that can be traced, and that have a name and a message once they are known."""

from typing import Any, ClassVar, Self

import jax
import numpy as np


class Code:
    """A subclass lists its names and messages in the order of its codes."""

    _MESSAGES: ClassVar[dict[str, str]]

    def __init__(self, code: Any) -> None:
        self.code = code

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.code,), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any]) -> Self:
        return cls(*leaves)

    @property
    def name(self) -> Any:
        """The constant's name; for a batch, a list of them."""
        return np.array(list(self._MESSAGES))[np.asarray(self.code)].tolist()

    @property
    def message(self) -> Any:
        """What it means; for a batch, a list of messages."""
        return np.array(list(self._MESSAGES.values()))[np.asarray(self.code)].tolist()

    def __eq__(self, other: object) -> Any:
        return self.code == (other.code if isinstance(other, Code) else other)

    def __ne__(self, other: object) -> Any:
        return self.code != (other.code if isinstance(other, Code) else other)

    def __hash__(self) -> int:
        return hash(int(self))

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype=dtype)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.code[index])

    def __repr__(self) -> str:
        if not is_concrete(self.code):
            return f"{type(self).__name__}({self.code!r})"
        return (
            f"{self.name}: {self.message}"
            if np.ndim(self.code) == 0
            else f"{type(self).__name__}({self.name})"
        )


def is_concrete(value: Any) -> bool:
    """Whether `value` is an array whose numbers can be read now."""
    return isinstance(value, jax.Array | np.ndarray | np.generic | int | float) and not isinstance(
        value, jax.core.Tracer
    )
