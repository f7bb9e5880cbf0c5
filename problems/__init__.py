"""Problems with known optima, written with jaxbl's public interface.

Example:
    >>> from jaxbl import problems
    >>> problems.get("ex2").optimum
    -29.2
"""

import difflib

from jaxbl.problems import classic, families, large, paper, smd
from jaxbl.problems.example import Example

__all__ = ["Example", "families", "get", "names"]

_GROUPS = {"paper": paper, "classic": classic, "smd": smd, "large": large}
_EXAMPLES = {example.name: example for group in _GROUPS.values() for example in group.EXAMPLES}


def names(group: str | None = None) -> list[str]:
    """The names of all examples, or of one group: "paper", "classic", "smd" or "large"."""
    if group is not None and group not in _GROUPS:
        raise ValueError(f"group must be one of {', '.join(_GROUPS)}, not {group!r}.")
    return list(_EXAMPLES) if group is None else [e.name for e in _GROUPS[group].EXAMPLES]


def get(name: str) -> Example:
    """The example of this name."""
    if name not in _EXAMPLES:
        close = difflib.get_close_matches(str(name).lower(), _EXAMPLES, n=3)
        hint = f" Did you mean {' or '.join(close)}?" if close else ""
        raise ValueError(f"There is no problem named {name!r}.{hint} `jaxbl list` shows them all.")
    return _EXAMPLES[name]
