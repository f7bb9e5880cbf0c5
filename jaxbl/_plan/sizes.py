"""The sizes that several rules share, and what is small enough to be written out densely."""

from typing import NamedTuple

from jax.sharding import Mesh

from jaxbl._model.flat import Flat

SMALL = 24  # variables and follower rows: sampling covers the box, and dense steps cost little
SLOW = 50  # of the follower's, from which several starts for each x take minutes
LARGE = 128  # of the follower's, past which a solve is too dear to spend freely
_SUBGRADIENT = 128  # variables, up to which the subgradient method's metric is affordable
_FORWARD = 200  # variables, up to which a gradient in forward mode is affordable
_DENSE_WORK = 4e8  # variables² × (variables + rows), up to which a Newton system is written out
LU = 256  # the most rows of a derivative's matrix that the matrix-free solver writes out
WIDER = 8  # An accelerator gets this many times as many lanes.


class Hardware(NamedTuple):
    """What a search runs on."""

    mesh: Mesh | None = None  # the devices that share its lanes, or None for the default one
    accelerated: bool = False  # whether a kernel costs its launch, whatever its width
    batched: bool = False  # whether other searches may share its kernels, under `vmap`

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def width(self) -> int:
        """Return the factor by which a search has more lanes here than on a CPU.

        A batch of searches fills an accelerator by itself, so its members get no more lanes.
        """
        return WIDER if self.accelerated and not self.batched else 1


class Newton(NamedTuple):
    """Settings of the general interior-point method. What is not dense uses conjugate gradients."""

    dense: bool  # on the follower's problem
    dense_joint: bool  # on the single-level problem
    dense_leader: bool  # on the leader's, along a linearised response
    dense_reduced: bool  # on the same along the true response, for the derivative of an optimum
    subgradient: bool  # whether a subgradient method finishes its stalls at kinks
    forward: bool  # whether the rows' gradient is kept apart from a NaN in the objective's
    starts: int  # the fewest local solves behind a multi-start certificate


def follower_size(flat: Flat) -> int:
    return flat.y.size + flat.rows


def is_dense(variables: int, rows: int) -> bool:
    return variables**2 * (variables + rows) <= _DENSE_WORK


def newton_of(flat: Flat) -> Newton:
    rows = flat.leader.inequalities + flat.leader.equalities
    return Newton(
        dense=is_dense(flat.y.size, flat.rows),
        dense_joint=is_dense(flat.size, rows + 2 * follower_size(flat)),
        dense_leader=is_dense(flat.x.size, rows),
        dense_reduced=flat.x.size + rows <= LU,
        subgradient=flat.y.size <= _SUBGRADIENT,
        forward=flat.y.size <= _FORWARD,
        starts=1 if flat.only_integers else 8 if follower_size(flat) > LARGE else 64,
    )
