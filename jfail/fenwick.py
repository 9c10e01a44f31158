"""The Fenwick aggregator: a sum whose summands can be replaced, scaled and restored (paper, §5, App. C and D).

The summands are the leaves of a binary tree, one for each key, and each inner node holds partial sums. So `set` changes
only the path from the root to one leaf, and needs no subtraction. `mult` is lazy: a multiplier waits at a node until a
later `set` passes through it and pushes it on. `undo` writes back the nodes that an update overwrote.

`Aggregator` is that structure as a functional array. It leaves the arithmetic on a path to `FenwickTree`, and so does
the scan in `jfail.backward`, which keeps many trees in one array.

Examples:
    >>> from jfail.semirings import Real
    >>> aggregator = Aggregator.empty(3, Real).set(0, 1.0).set(2, 4.0).mult(10.0).set(1, 2.0)
    >>> float(aggregator.value()), float(aggregator.get(2)), float(aggregator.undo(2).value())
    (52.0, 40.0, 5.0)
"""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jfail._aggregators.interface import Node, Summand
from jfail._base.errors import JfailError
from jfail._base.pytrees import static
from jfail._base.values import Index, Value, constant, is_traced, nan_unless, read_row, rows, select, stack, unstack
from jfail.semirings import Log, Semiring
from jfail.weights import as_array, as_values

__all__ = ["Aggregator"]

# An inner node describes its two children, in four values:
#
#     [left's pending multiplier, left's sum, right's pending multiplier, right's sum]
#
# A child's pending multiplier is already part of its sum, but has not yet been applied to the child's own node.
# Nodes are numbered in heap order: the root is 0, and the children of n are 2n + 1 and 2n + 2.
LEFT, RIGHT = 0, 1


def pending_multiplier(node: Node, side: Index) -> Value:
    """Reads the multiplier that has yet to be applied below the node's child on this side."""
    return read_row(node, 2 * side)


def child_sum(node: Node, side: Index) -> Value:
    """Reads the sum of the leaves under the node's child on this side."""
    return read_row(node, 2 * side + 1)


def scaled_node(semiring: Semiring, multiplier: Value, node: Node) -> Node:
    """Multiplies all four values of a node on the left."""
    # Repeated and not broadcast: the derivative of a broadcast is a reduction, which would keep the scan unfused.
    return semiring.times(stack([multiplier] * FenwickTree.node_width), node)


def _with_child(semiring: Semiring, node: Node, side: Index, total: Value) -> Node:
    """Gives the node's child on this side a new sum, and no pending multiplier."""
    index = np.arange(FenwickTree.node_width)
    child = select(index % 2 == 0, constant(semiring.one, node), stack([total] * FenwickTree.node_width))
    return select(index // 2 == side, child, node)


@dataclasses.dataclass(frozen=True)
class FenwickTree:
    """The arithmetic on one path of a tree, in any semiring. It follows `AggregatorKind`.

    Attributes:
        height: the number of nodes on a path. The path of a lower tree is padded at the top with `NO_NODE`.
    """

    height: int
    node_width: ClassVar[int] = 4

    @property
    def nodes_per_update(self) -> int:
        return self.height

    @property
    def nodes_per_copy(self) -> int:
        return self.height

    def nodes_for(self, summand: Summand) -> list[Index]:
        """Lists the nodes on the path from the root to the summand's leaf."""
        leaf = (1 << summand.height) + summand.key
        return [(leaf >> levels_above) - 1 for levels_above in range(self.height, 0, -1)]

    def sides(self, key: Index) -> list[Index]:
        """Lists the side that the path to a key takes at each node, from the root down. These are the key's bits."""
        return [(key >> levels_below) & 1 for levels_below in reversed(range(self.height))]

    def mult_then_set(
        self, semiring: Semiring, nodes: list[Node], multiplier: Value, summand: Summand, value: Value
    ) -> tuple[list[Node], Value]:
        """Does the paper's mult(multiplier) and set(key, value). Returns the new path and the new total."""
        path, sides = list(nodes), self.sides(summand.key)

        # Down the path, push each pending multiplier into the next node.
        for level, side in enumerate(sides):
            path[level] = scaled_node(semiring, multiplier, path[level])
            multiplier = pending_multiplier(path[level], side)

        # Up the path, put the new sum in each node, and add its sibling's to get the sum for the node above.
        total = value
        for level, side in reversed(list(enumerate(sides))):
            sibling_sum = child_sum(path[level], 1 - side)
            path[level] = _with_child(semiring, path[level], side, total)
            total = semiring.plus(total, sibling_sum)
        return path, total

    def get(self, semiring: Semiring, path: list[Node], multiplier: Value, key: Index) -> Value:
        """Returns the key's summand as it would be after mult(multiplier)."""
        sides = self.sides(key)
        for node, side in zip(path[:-1], sides):
            multiplier = semiring.times(multiplier, pending_multiplier(node, side))
        return semiring.times(multiplier, child_sum(path[-1], sides[-1]))

    def sums_beside(
        self, semiring: Semiring, path: list[Node], multiplier: Value, key: Index, wanted_levels: Index
    ) -> list[Value]:
        """Returns the sum of each subtree beside the key's path, as it would be after mult(multiplier).

        `wanted_levels` has a bit for each node of the path, as a key does. Where that is 0, the result is zero.
        """
        sums = []
        for node, side, is_wanted in zip(path, self.sides(key), self.sides(wanted_levels)):
            beside = semiring.times(multiplier, child_sum(node, 1 - side))
            sums.append(select(is_wanted > 0, beside, constant(semiring.zero, beside)))
            multiplier = semiring.times(multiplier, pending_multiplier(node, side))
        return sums


# An `Aggregator` has one more node above the root, and stores it last. The whole tree is that node's left child.
_HEADER = -1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Aggregator:
    """A Fenwick tree with lazy multipliers and an undo stack, as an immutable pytree. Updates return a new one.

    A key out of range, or undoing more than is remembered, is an error; under a transformation, values turn NaN.
    """

    _nodes: Value  # [nodes, 4]
    _saved_nodes: Value  # [history, height + 1, 4] the undo stack, as a ring buffer: what each update overwrote.
    _saved_keys: jax.Array  # [history] the key on whose path those nodes lie.
    _stack_top: jax.Array  # Where the next update is saved.
    _stack_size: jax.Array  # How many updates can be undone.
    _valid: jax.Array  # False after an error that a trace could not raise.
    _num_keys: int = static()
    semiring: Semiring = static()

    @classmethod
    def empty(cls, num_keys: int, semiring: Semiring = Log, *, history: int = 64) -> Aggregator:
        """Makes an aggregator with the keys 0 to `num_keys` - 1, all zero. The last `history` updates can be undone."""
        if num_keys < 1 or history < 1:
            raise JfailError(f"num_keys is {num_keys} and history is {history}. Give 1 or more for each.")
        height = max(1, (num_keys - 1).bit_length())
        node = as_values(semiring, stack([semiring.one, semiring.zero] * 2), "zero")
        return cls(
            _nodes=jax.tree.map(lambda x: jnp.broadcast_to(x, (1 << height, *x.shape)), node),
            _saved_nodes=jax.tree.map(lambda x: jnp.broadcast_to(x, (history, height + 1, *x.shape)), node),
            _saved_keys=jnp.zeros(history, jnp.int32),
            _stack_top=jnp.zeros((), jnp.int32),
            _stack_size=jnp.zeros((), jnp.int32),
            _valid=jnp.ones((), bool),
            _num_keys=num_keys,
            semiring=semiring,
        )

    def value(self) -> Value:
        """Returns the ⊕ of all the summands, in O(1)."""
        return nan_unless(self._valid, child_sum(rows(self._nodes, _HEADER), LEFT))

    def get(self, key: Index) -> Value:
        """Returns one summand, in O(log keys)."""
        is_valid = self._valid & self._check_key(key)
        *path, header = self._read_path(key)
        return nan_unless(is_valid, self._tree.get(self.semiring, path, pending_multiplier(header, LEFT), key))

    def set(self, key: Index, value: Value) -> Aggregator:
        """Replaces one summand, in O(log keys)."""
        is_valid = self._valid & self._check_key(key)
        *path, header = self._read_path(key)
        pending = pending_multiplier(header, LEFT)
        path, total = self._tree.mult_then_set(
            self.semiring, path, pending, self._summand(key), self._checked(value, "value", like=pending)
        )
        updated = self._write_path(key, [*path, _with_child(self.semiring, header, LEFT, total)])
        return dataclasses.replace(updated, _valid=is_valid)

    def mult(self, multiplier: Value) -> Aggregator:
        """Multiplies every summand on the left. The multiplier waits above the root until the next `set`."""
        *path, header = self._read_path(0)  # Any path will do: it is saved and written back unchanged.
        multiplier = self._checked(multiplier, "multiplier", like=child_sum(header, LEFT))
        return self._write_path(0, [*path, scaled_node(self.semiring, multiplier, header)])

    def undo(self, count: Index = 1) -> Aggregator:
        """Reverts the last `count` calls of `set` and `mult`."""
        remembered = self._stack_size if is_traced(self._stack_size) else int(self._stack_size)
        is_possible = (count >= 0) & (count <= remembered)
        if not is_traced(is_possible) and not is_possible:
            raise JfailError(
                f"Cannot undo {count} updates: {self._stack_size} are remembered. Undo fewer, or raise `history`."
            )
        checked = dataclasses.replace(self, _valid=self._valid & is_possible)
        return jax.lax.fori_loop(0, count, lambda _, aggregator: aggregator._undo_one(), checked)

    def _read_path(self, key: Index) -> list[Node]:
        return unstack(rows(self._nodes, self._path_and_header(key)))

    def _write_path(self, key: Index, nodes: list[Node]) -> Aggregator:
        """Overwrites the key's path and the header, and pushes what they held on the undo stack."""
        indices, top, history = self._path_and_header(key), self._stack_top, len(self._saved_keys)
        return dataclasses.replace(
            self,
            _nodes=jax.tree.map(lambda old, new: old.at[indices].set(new), self._nodes, stack(nodes)),
            _saved_nodes=jax.tree.map(
                lambda saved, old: saved.at[top].set(old[indices]), self._saved_nodes, self._nodes
            ),
            _saved_keys=self._saved_keys.at[top].set(jnp.asarray(key, jnp.int32)),
            _stack_top=(top + 1) % history,
            _stack_size=jnp.minimum(self._stack_size + 1, history),
        )

    def _undo_one(self) -> Aggregator:
        top = (self._stack_top - 1) % len(self._saved_keys)
        indices = self._path_and_header(self._saved_keys[top])
        nodes = jax.tree.map(lambda new, saved: new.at[indices].set(saved[top]), self._nodes, self._saved_nodes)
        return dataclasses.replace(self, _nodes=nodes, _stack_top=top, _stack_size=self._stack_size - 1)

    @property
    def _tree(self) -> FenwickTree:
        return FenwickTree(height=jax.tree.leaves(self._saved_nodes)[0].shape[1] - 1)

    def _summand(self, key: Index) -> Summand:
        return Summand(key, self._tree.height)

    def _path_and_header(self, key: Index) -> jax.Array:
        return jnp.array([*self._tree.nodes_for(self._summand(key)), _HEADER])

    def _checked(self, value: Value, name: str, *, like: Value) -> Value:
        """Converts a user's value to the dtypes of `like`, and refuses one that those cannot hold."""
        column = jax.tree.map(lambda _, x: as_array(x, name)[None], self.semiring.zero, value)
        return constant(rows(as_values(self.semiring, column, name), 0), like)

    def _check_key(self, key: Index) -> jax.typing.ArrayLike:
        """Raises for a key out of range. A trace cannot, so this also returns whether the key is in range."""
        is_in_range = (key >= 0) & (key < self._num_keys)
        if not is_traced(is_in_range) and not is_in_range:
            raise JfailError(f"The key {key} is out of range. Give one from 0 to {self._num_keys - 1}.")
        return is_in_range
