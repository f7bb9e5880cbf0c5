"""Indexed updates, laid out so that a loop can run them one level of a tree after another."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

_STEP_COST = 24  # of a CPU's step along a tape, in updates
_PADDING, _FREE = 1.5, 1024  # an accelerator's step may hold this many times its updates, plus this


def _narrow(counts: np.ndarray) -> np.ndarray:
    """One width for all levels, which balances a CPU's idle updates against its steps."""
    width = min(2 ** np.arange(2, 12), key=lambda w: (-(-counts // w)).sum() * (w + _STEP_COST))
    return np.full(len(counts), width)


def _wide(counts: np.ndarray) -> np.ndarray:
    """A width that holds each level whole. Neighbouring levels of like size share one."""
    widths, first = counts.copy(), 0
    for last in range(len(counts)):
        run = counts[first : last + 1]
        if run.max() > _PADDING * run.mean() + _FREE:
            first = last
        widths[first : last + 1] = counts[first : last + 1].max()
    return widths


class Tape:
    """Steps that each hold updates of one level only, in runs of equal width.

    On an accelerator a step costs its launch, so each level is one step.

    Attributes:
        size: Its entries, the idle ones included.
        steps: How many follow one another.
    """

    def __init__(self, levels: np.ndarray, accelerated: bool) -> None:
        counts = np.bincount(levels)
        used = counts[counts > 0]
        widths = (_wide if accelerated else _narrow)(used)
        padded = -(-used // widths) * widths
        shifts = np.cumsum(padded - used) - (padded - used)
        self._places, order = np.empty(len(levels), int), np.argsort(levels, kind="stable")
        self._places[order] = np.arange(len(levels)) + shifts.repeat(used)
        self.size, self.steps = int(padded.sum()), int((padded // widths).sum())
        firsts = np.flatnonzero(np.diff(widths, prepend=0))
        self._widths, self._cuts = widths[firsts], (np.cumsum(padded) - padded)[firsts[1:]]

    def written(self, column: np.ndarray, idle: int) -> list[np.ndarray]:
        """An entry for each update, as a (steps, width) array for each run."""
        tape = np.full(self.size, idle, column.dtype)
        tape[self._places] = column
        runs = zip(np.split(tape, self._cuts), self._widths, strict=False)
        return [run.reshape(-1, width) for run, width in runs]


def played(
    step: Callable[..., Array], values: Array, *columns: Sequence[Any], reverse: bool = False
) -> Array:
    """`values = step(values, *entries)` for each step of these written columns."""
    for run in list(zip(*columns, strict=True))[:: -1 if reverse else 1]:
        values = jax.lax.scan(lambda v, own: (step(v, *own), None), values, run, reverse=reverse)[0]
    return values
