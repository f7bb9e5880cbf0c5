"""A refiner: branch and bound on the complementary pairs (Bard and Moore, 1990), beside paths.

A node holds some slacks and some duals at zero, and leaves the other pairs open. Under a convex
leader its program bounds every piece of the response below it. Paths seldom reach an optimum whose
multipliers are large, since they pay for those; the tree does not mind their size.

Nodes are solved in the lanes of the paths, so the solver is compiled once. Their programs are
solved roughly and tilted a little, so a tree that ends is no proof.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbl._arrays import pick_lanes, side_by_side, where_lanes
from jaxbl._model.joint import joint_of
from jaxbl._model.task import Task
from jaxbl._parts import Evaluated, Generation, Refiner, Trials
from jaxbl._refiners import paths, relaxation
from jaxbl._refiners.paths import Paths
from jaxbl._refiners.penalty import PathLanes, PenaltyPath
from jaxbl._refiners.relaxation import Pairs
from jaxbl._solvers import looping
from jaxbl._solvers.quadratic import Quadratic
from jaxbl._tolerances import tolerances

_CAPACITY = 1024  # nodes that wait; past that the worst are dropped
_MOST_WORK = 5e9  # after which a tree is given up
_MOST_NODES = 3000  # or after about this many, where they are cheap
_EVERY = 4  # one lane in this many stays with the paths
_TILT = 0.1  # the weight of the duals in a node's objective, which picks among equal solutions
_FLOOR = 0.01  # in units: the least slack that a dual is weighed by
_CLOSED = 3e-6  # a pair with a smaller product is not split; a wider margin drops good subtrees
_REACH = 1e3  # in units: the longest step in x and y from a node's parent


class Nodes(NamedTuple):
    bound: Array  # its parent's value; infinite where there is no node
    point: Array  # its parent's solution
    tight: Array  # the pairs whose slack is held at zero
    loose: Array  # those whose dual is


class Tree(NamedTuple):
    waiting: Nodes
    work: Array
    whole: Array  # whether no node was dropped


def _tree(task: Task) -> Tree:
    """One with a root alone."""
    joint = joint_of(task.known)
    none = jnp.zeros((len(joint.duals), _CAPACITY), bool)
    bound = jnp.full(_CAPACITY, jnp.inf).at[0].set(-jnp.inf)
    waiting = Nodes(bound, jnp.zeros((joint.size, _CAPACITY)), none, none)
    return Tree(waiting, work=jnp.zeros(()), whole=jnp.bool_(True))


def _is_growing(tree: Tree, cutoff: Array) -> Array:
    return (tree.waiting.bound < cutoff).any() & (tree.work < _MOST_WORK)


def taken(waiting: Nodes, free: Array, cutoff: Array) -> tuple[Nodes, Nodes]:
    """A node of least bound for each free lane, as far as they last, and the nodes that remain."""
    places = jax.lax.top_k(-waiting.bound, min(len(free), len(waiting.bound)))[1]
    rank = jnp.cumsum(free, dtype=jnp.int32) - 1
    places = places[rank.clip(0, len(places) - 1)]
    nodes = pick_lanes(waiting, places)
    served = free & (rank < len(waiting.bound)) & (nodes.bound < cutoff)
    bound = waiting.bound.at[places].max(jnp.where(served, jnp.inf, -jnp.inf))
    nodes = nodes._replace(bound=jnp.where(served, nodes.bound, jnp.inf))
    return nodes, waiting._replace(bound=bound)


def stored(waiting: Nodes, new: Nodes, cutoff: Array) -> tuple[Nodes, Array]:
    """The nodes with the new ones in the places of the worst, and whether all found room."""
    count = min(len(new.bound), len(waiting.bound))
    places = jax.lax.top_k(waiting.bound, count)[1]
    old, best = pick_lanes(waiting, places), pick_lanes(new, jax.lax.top_k(-new.bound, count)[1])
    kept = where_lanes(best.bound < old.bound, best, old)
    after = jax.tree.map(lambda every, own: every.at[..., places].set(own), waiting, kept)
    before = (waiting.bound < cutoff).sum() + (new.bound < cutoff).sum()
    return after, (after.bound < cutoff).sum() == before


def _program(task: Task, nodes: Nodes, plain: Quadratic, pairs: Pairs) -> Quadratic:
    """The leader's program, with the duals that best fit the parent's slacks."""
    slack = jnp.where(nodes.tight, 0, pairs.slack) + _FLOOR * pairs.slack_unit
    weight = jnp.broadcast_to(_TILT * relaxation.slope(plain) / pairs.scale, slack.shape)
    weights = jnp.stack([jnp.zeros_like(weight), weight])
    program = relaxation.penalised(task, plain, pairs._replace(slack=slack), weights)
    bounds, chosen = joint_of(task.known).bounds(task.flat), task.flat.x.size + task.flat.y.size
    reach = jnp.where(np.arange(len(plain.unit))[:, None] < chosen, _REACH * plain.unit, jnp.inf)
    program = program._replace(
        low=jnp.maximum(bounds.low[:, None], plain.point - reach),
        high=jnp.minimum(bounds.high[:, None], plain.point + reach),
    )
    held = jnp.zeros((task.flat.x.size, len(nodes.bound)), bool)
    return relaxation.confined(task, program, held, nodes.tight, nodes.loose)


def _solved(task: Task, lanes: Paths, nodes: Nodes) -> tuple[Paths, paths.Step]:
    """A step of each path, and the program of each node."""
    at_node = nodes.bound < jnp.inf
    start = paths.idle(task, len(at_node))._replace(point=nodes.point)
    lanes = where_lanes(at_node, start._replace(phase=start.phase + paths.LENT), lanes)
    step = paths.solve(task, lanes, lent=functools.partial(_program, task, nodes))
    return paths.after(task, lanes, step), step


def _branched(lanes: Paths, nodes: Nodes, step: paths.Step, cutoff: Array) -> tuple[Paths, Nodes]:
    """Split each node on its most violated pair. With none, its lane goes on to that piece."""
    at_node, bound = nodes.bound < jnp.inf, jnp.maximum(nodes.bound, step.value)
    promising = at_node & step.solved & (bound < cutoff)
    products = jnp.where(nodes.tight | nodes.loose, 0, step.products)
    violated = products > max(_CLOSED, 10 * tolerances().solved)
    # A wide slack raises the bound the most.
    score = jnp.where(violated, products * step.slack, -1)
    pair = np.arange(len(score))[:, None] == score.argmax(0)[None]
    closed = ~violated.any(0)
    child = nodes._replace(bound=jnp.where(promising & ~closed, bound, jnp.inf), point=step.point)
    children = child._replace(loose=child.loose | pair), child._replace(tight=child.tight | pair)
    phase = jnp.where(promising & closed, paths.EXACT, paths.IDLE)
    lanes = where_lanes(at_node, lanes._replace(point=step.point, phase=phase), lanes)
    return lanes, side_by_side(*children)


@dataclasses.dataclass(frozen=True)
class BranchAndBound(Refiner):
    """While its tree grows, it takes most of the lanes of these `paths`."""

    paths: PenaltyPath

    def init(self, task: Task) -> tuple[PathLanes, Tree]:
        return self.paths.init(task), _tree(task)

    def step(
        self, task: Task, state: tuple[PathLanes, Tree], evaluated: Evaluated, now: Generation
    ) -> tuple[tuple[PathLanes, Tree], Trials]:
        (own, tree), best = state, evaluated.answers.knowledge.best
        least_gain = best.margin * (tolerances().rough / tolerances().progress)
        cutoff = jnp.where(best.penalty == 0, best.leader_value - least_gain, jnp.inf)[0]
        lent = _is_growing(tree, cutoff) & ~now.first & (np.arange(self.paths.lanes) % _EVERY > 0)
        own = self.paths.restarted(task, own, evaluated, now, resting=lent)
        root = jnp.where(now.first, own.paths.point[:, 0], tree.waiting.point[:, 0])
        waiting = tree.waiting._replace(point=tree.waiting.point.at[:, 0].set(root))

        def one_step(carry: tuple[Paths, Tree, Array]) -> tuple[Paths, Tree, Array]:
            lanes, tree, work = carry
            free = lent & (lanes.phase == paths.IDLE) & (lanes.pieces == 0)
            nodes, waiting = taken(tree.waiting, free, cutoff)
            lanes, step = task.across_devices(_solved, lanes, nodes)
            lanes, children = _branched(lanes, nodes, step, cutoff)
            waiting, whole = stored(waiting, children, cutoff)
            cost = step.iterations.astype(float) * self.paths.cost
            charge = jnp.sum(cost.clip(_MOST_WORK / _MOST_NODES), where=lent)
            tree = Tree(waiting, tree.work + charge, tree.whole & whole)
            return lanes, tree, work + jnp.sum(cost, where=~lent)

        lanes, tree, work = looping.at_most(
            self.paths.steps,
            lambda carry: (carry[0].phase != paths.IDLE).any() | lent.any(),
            one_step,
            (own.paths, tree._replace(waiting=waiting), jnp.zeros(())),
        )
        own = own._replace(paths=lanes)
        trials = self.paths.trials(task, own, work, resting=lent)
        growing = _is_growing(tree, cutoff)
        exhausted = tree.whole & ~(tree.waiting.bound < cutoff).any()
        return (own, tree), trials._replace(pending=growing, exhausted=exhausted)
