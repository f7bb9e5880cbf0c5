"""What `solve` and `respond` return, and how it prints."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbl._arrays import Numeric, PyTree
from jaxbl._certificate.check import Certificate
from jaxbl._certificate.evidence import Evidence
from jaxbl._codes import Code, is_concrete
from jaxbl._model.flat import Flat, Multipliers
from jaxbl._model.named import Named
from jaxbl._search.status import Status

_FEW = 12  # entries that are printed in full, on one line


class Stats(NamedTuple):
    """The work that a search did.

    Attributes:
        generations: Generations run. For `Exact`, the entries of the history.
        evaluations: Points ranked by the leader's objective. For `Exact`, nodes of its trees.
        follower_solves: Local solves of the follower's problem. For `Exact`, points checked.
    """

    generations: Array
    evaluations: Array
    follower_solves: Array


class History(NamedTuple):
    """The best point after each generation. Entries past `stats.generations` repeat the last."""

    leader_value: Array
    violation: Array


class Response(NamedTuple):
    """The follower's answer to one x.

    Attributes:
        y: The best response, in the structure of the follower's variables.
        multipliers: Those of its constraints.
        success: Whether y is feasible for the follower and nothing better was found.
        follower_value: The follower's objective, in its own sign.
        evidence: What `success` rests on, as in a `Certificate`. After a failure it is `NONE`.
    """

    y: PyTree
    multipliers: Multipliers
    success: Array
    follower_value: PyTree
    evidence: Evidence = Certificate.evidence


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The outcome of a search. A pytree, so it passes through `jit` and `vmap`.

    Attributes:
        x: The leader's choice, in the structure of its variables.
        y: The follower's response.
        leader_value: The leader's objective, in its own sign.
        follower_value: The follower's; with several followers, a tuple.
        multipliers: Those of the follower's constraints.
        success: Whether the certificate holds. Only the status `OPTIMAL` claims a global optimum.
        status: Why the search ended or failed, and what to try.
        certificate: The evidence behind `success`.
        stats: The work done.
        history: The best point after each generation.
        bound: No feasible point is better than this, in the leader's own sign. Where nothing is
            proven it is infinite, on the side that says nothing.
        bound_history: From `Exact`, the bound at each entry of `history`.
    """

    x: PyTree
    y: PyTree
    leader_value: Array
    follower_value: PyTree
    multipliers: Multipliers
    success: Array
    status: Status
    certificate: Certificate
    stats: Stats
    history: History
    bound: Numeric | float = -np.inf
    bound_history: Numeric | None = None

    @property
    def pessimistic(self) -> bool:
        """Whether it is the solution of a problem whose ties go against the leader."""
        return self.certificate.tie_gap is not None

    def __getitem__(self, index: Any) -> "Solution":
        """Members of a batch, as from `vmap`. The index is NumPy's, over the batch's axes."""
        if not (shape := np.shape(self.success)):
            raise TypeError("Only a batch of solutions can be indexed, and this is a single one.")
        parts = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            np.broadcast_to(False, shape)[index]  # JAX would clamp an index that is out of range
        whole = () if any(part is ... for part in parts) else (...,)
        return jax.tree.map(
            lambda leaf: (
                leaf[*parts, *whole, *[slice(None)] * (np.ndim(leaf) - len(shape))]
                if np.ndim(leaf)
                else leaf
            ),
            self,
        )

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values that strict JSON takes, with None for what is not finite.

        The history ends at the last generation. For a batch, every value is a list.
        """
        stored = jax.device_get(self)
        count = np.max(stored.stats.generations, initial=0)
        history = jax.tree.map(lambda entries: entries[..., :count], stored.history)
        plain = _plain(dataclasses.replace(stored, history=history))
        return plain | {"pessimistic": np.full(np.shape(self.success), self.pessimistic).tolist()}

    def __repr__(self) -> str:
        leaves = (a for a in jax.tree.leaves(self) if not (callable(a) or isinstance(a, str)))
        if not all(map(is_concrete, leaves)) or self.success is None:
            return f"Solution(x={self.x!r}, y={self.y!r}, leader_value={self.leader_value!r}, ...)"
        title, lines = _batch_report(self) if np.ndim(self.success) else _report(self)
        return "\n".join([title, *(f"  {name:15} {text}" for name, text in lines.items())])


def _plain(value: Any) -> Any:
    """A pytree as strict JSON, in which numbers that are not finite are null."""
    if isinstance(value, Code):
        return {"name": value.name, "message": value.message}
    if isinstance(value, Certificate):
        value = value._asdict() | value._extras
    if dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):
        value = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or not jax.tree_util.all_leaves([value]):
        return value and _plain(jax.tree.leaves(value))
    if (array := np.asarray(value)).dtype.kind in "OSU":  # such as a network's activation
        return None
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def in_users_structure(flat: Flat, result: Any) -> Any:
    """A `Solution` or a `Response`, whose variables a compiled program gives as parcels."""
    layouts = {"x": flat.x.layout, "y": flat.y.layout, "multipliers": flat.multipliers}
    layouts["follower_value"] = flat.value_layout
    trees = {
        name: layout.opened(getattr(result, name))
        for name, layout in layouts.items()
        if hasattr(result, name)
    }
    return (
        result._replace(**trees)
        if isinstance(result, Response)
        else dataclasses.replace(result, **trees)
    )


def _text(tree: Any) -> str:
    """A pytree of arrays on one line."""

    class Leaf(str):
        __repr__ = str.__str__

    def leaf(array: Any) -> Leaf:
        if np.asarray(array).dtype.kind in "OSU":
            return Leaf(getattr(array, "__name__", repr(array)))
        digits = 8 if np.asarray(array).dtype == np.float64 else 6
        formatter: Any = {"all": lambda v: f"{v:.{digits}g}"}
        text = np.array2string(
            np.asarray(array),
            separator=", ",
            formatter=formatter,
            threshold=_FEW,
            max_line_width=10**6,
        )
        return Leaf(" ".join(text.split()))

    if isinstance(tree, Named):
        return _by_name(tree, leaf)
    return repr(jax.tree.map(leaf, tree))


def _by_name(variables: Named, text: Callable[[Any], str]) -> str:
    """Many variables take a line each, and those that are 0 are only counted."""
    values = dict(jax.device_get(variables))
    if len(values) <= _FEW:
        return ", ".join(f"{name} = {text(value)}" for name, value in values.items())
    lines = [f"{name} = {text(value)}" for name, value in values.items() if value != 0]
    if np.isnan(list(values.values())).all():
        return "nan"
    if zeros := len(values) - len(lines):
        lines.append(f"{'the other' if lines else 'all'} {zeros} are 0")
    return f"\n{'':18}".join(lines)


def _ties(check: Certificate) -> str:
    text = f"pessimistic: no best response is worse for the leader by over {check.tie_gap:.1e}"
    if not np.isfinite(check.tie_gap):
        return "pessimistic: nothing limits how much worse another best response is for the leader"
    if not np.isfinite(check.margin):
        return text
    return (
        f"{text}.\n{'':18}The optimum is approached, not attained: x stays clear of a tie by a "
        f"margin of {check.margin:.1e} to the follower"
    )


def _report(solution: Solution) -> tuple[str, dict[str, str]]:
    check, stats = solution.certificate, solution.stats
    proving = solution.bound_history is not None
    work = (
        f"{stats.generations} generations, {stats.evaluations} evaluations, "
        f"{stats.follower_solves} follower solves"
    )
    return f"Solution: {'success' if solution.success else 'FAILED'}", {
        "status": repr(solution.status),
        "leader value": _text(solution.leader_value),
        **({"bound": _text(solution.bound)} if proving else {}),
        "follower value": _text(solution.follower_value),
        "x": _text(solution.x),
        "y": _text(solution.y),
        "certificate": (
            f"violation {check.violation:.1e}, follower gap {check.follower_gap:.1e}"
            + f", KKT residual {check.kkt_residual:.1e}" * (not math.isnan(check.kkt_residual))
        ),
        **({"ties": _ties(check)} if solution.pessimistic else {}),
        "evidence": repr(check.evidence),
        "work": f"{stats.evaluations} nodes" if proving else work,
    }


def _batch_report(solution: Solution) -> tuple[str, dict[str, str]]:
    success = np.asarray(solution.success)
    counts = Counter(np.ravel(solution.status.name).tolist())
    lines = {"status": ", ".join(f"{count} {name}" for name, count in counts.most_common())}
    if success.any():
        values = np.asarray(solution.leader_value)[success]
        lines["leader value"] = (
            f"min {values.min():.6g}, median {np.median(values):.6g}, max {values.max():.6g}"
        )
    if not success.all():
        lines["failed at"] = _text(
            np.argwhere(~success).squeeze(1) if success.ndim == 1 else np.argwhere(~success)
        )
    return (
        f"Solution batch of shape {success.shape}: {success.sum()} of {success.size} succeeded",
        lines,
    )
