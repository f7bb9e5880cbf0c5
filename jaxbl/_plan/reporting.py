"""The rules for a report: which programs it may write out, and how it searches them."""

from typing import NamedTuple

from jaxbl._model.flat import Flat
from jaxbl._plan.reading import Facts

FORWARD = 64  # up to this many variables take forward mode, in which a NaN spoils no other row
_KKT = 2000  # the most variables and follower rows for a dense Jacobian of the KKT conditions
_MATRIX_FREE = 200  # the same where the solve did without, since a column passes over the data
_ENTRIES = 4e7  # the most of any other dense Jacobian
_QUASI_NEWTON = 100  # the most variables for SLSQP
_STARTS, _SMALL = 8, 60  # further starts for the leader's own optimum, and the most variables


class Reporting(NamedTuple):
    dense_kkt: bool  # whether the KKT conditions may get a dense Jacobian
    dense_rows: bool  # or the functions of both levels
    dense_leader: bool  # or the leader's alone
    forward: bool  # whether the second is sure to take forward mode
    quasi_newton: bool  # whether that method can finish a search over x and y
    starts: int  # of such searches, besides the reported point


def reporting_of(flat: Flat, facts: Facts, variables: int, rows: int) -> Reporting:
    """The counts are of both levels, as the user wrote them."""
    leader = 1 + flat.leader.inequalities + flat.leader.equalities
    return Reporting(
        dense_kkt=flat.size <= (_MATRIX_FREE if facts.outline else _KKT),
        dense_rows=(1 + len(flat.signs) + rows) * flat.size <= _ENTRIES,
        dense_leader=leader * flat.size <= _ENTRIES,
        forward=variables <= FORWARD,
        quasi_newton=variables <= _QUASI_NEWTON or not rows,
        starts=_STARTS if variables <= _SMALL else 0,
    )
