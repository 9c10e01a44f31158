"""The aggregators: sums whose summands can be replaced, scaled and restored (paper, §5 and appendices C and D).

`Aggregator` is the paper's interface on a functional array. The general algorithm's scan keeps many aggregators in
one array and uses a *design* directly: `locate` names the records that an update touches and `update` rewrites them.
A record is a short run of values, multipliers at even places and sums at odd ones; a blank one holds one and zero.

>>> from jfail.semirings import Real
>>> aggregator = Aggregator.empty(3, Real).set(0, 1.0).set(2, 4.0).mult(10.0).set(1, 2.0)
>>> float(aggregator.value()), float(aggregator.get(2)), float(aggregator.undo(2).value())
(52.0, 40.0, 5.0)
"""

from __future__ import annotations

import dataclasses
import functools
import types
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jfail._base.errors import JfailError
from jfail._base.pytrees import static
from jfail._base.values import Value, constant, is_traced, num_rows, read_row, rows, select, spoiled_unless, stack
from jfail.semirings import Log, Semiring
from jfail.weights import as_values

if TYPE_CHECKING:
    from jfail.scheduling._schedules import Step

__all__ = ["Aggregator"]

Record: TypeAlias = Value  # [width] values.
LOWEST = 4  # The least height that a machine is compiled for.


class Design(Protocol):
    """How one kind of aggregator lays out and updates its records. `height` is that of the tallest tree in use."""

    height: int
    width: ClassVar[int]
    """The values in a record."""

    @property
    def span(self) -> int:
        """The records that an update rewrites."""

    @property
    def chunk(self) -> int:
        """The records that one step copies."""

    def locate(self, step: Step) -> list[Any]:
        """The `span` records that an update rewrites, then any that it only reads. -1 is a blank one, not kept."""

    def update(
        self, semiring: Semiring, step: Step, records: list[Record], multiplier: Value, value: Value
    ) -> tuple[list[Record], Value]:
        """mult(multiplier), then set(step.key, value). Returns the rewritten records and the new total."""


@dataclasses.dataclass
class FenwickTree:
    """Any semiring, O(log keys) an update: a binary tree of partial sums with lazy multipliers.

    Each inner node is a record, in heap order. For each of its two children it holds the multiplier that is still
    owed to that child's children, and the child's sum with that multiplier applied.
    """

    height: int
    width: ClassVar[int] = 4

    @property
    def span(self) -> int:
        return self.height

    chunk = span

    def locate(self, step: Step) -> list[Any]:
        leaf = (1 << step.height) + step.key
        return [(leaf >> above) - 1 for above in range(self.height, 0, -1)]

    def sides(self, key: Any) -> list[Any]:
        """From the root down, 1 where the path to the key turns right and 0 where it turns left."""
        return [(key >> above) & 1 for above in reversed(range(self.height))]

    def update(
        self, semiring: Semiring, step: Step, records: list[Record], multiplier: Value, value: Value
    ) -> tuple[list[Record], Value]:
        # Values are repeated and not broadcast, whose derivative is a reduction that would keep the loop unfused.
        sides, scaled, place = self.sides(step.key), [], np.arange(self.width)
        for right, record in zip(sides, records):  # Down: push the multipliers off the path.
            scaled.append(semiring.times(stack([multiplier] * self.width), record))
            multiplier = read_row(scaled[-1], 2 * right)
        updated = []
        for right, record in zip(sides[::-1], scaled[::-1]):  # Up: restore the sums.
            own = select(place % 2 == 0, constant(semiring.one, record), stack([value] * self.width))
            updated.append(select(place // 2 == right, own, record))
            value = semiring.plus(value, read_row(record, 3 - 2 * right))
        return updated[::-1], value

    def peek(self, semiring: Semiring, step: Step, records: list[Record], multiplier: Value) -> list[Value]:
        """After mult(multiplier), each sum beside the path to `step.key` that `step.since` asks for, or zero."""
        sums = []
        for right, wanted, record in zip(self.sides(step.key), self.sides(step.since), records):
            beside = semiring.times(multiplier, read_row(record, 3 - 2 * right))
            sums.append(select(wanted > 0, beside, constant(semiring.zero, beside)))
            multiplier = semiring.times(multiplier, read_row(record, 2 * right))
        return sums

    # A copy is rebuilt in linear time: down the tree with `push`, then the new leaves, then up with `build`. Both take
    # *families*, each a record and its two children's, as many at once as fit in the records of a path.

    @property
    def rebuilds(self) -> bool:
        """A lower tree is updated key by key at a bounded cost, and is spared compiling these steps."""
        return self.height > LOWEST

    @property
    def families(self) -> int:
        return self.height // 3

    def locate_families(self, step: Step) -> list[Any]:
        """Like `locate`, for the families of `step.depth` records from `step.key` on."""
        parents = [(index < step.depth, step.key + index) for index in range(self.families)]
        members = [jnp.where(used, x, -1) for used, at in parents for x in (at, 2 * at + 1, 2 * at + 2)]
        return members + [-1] * (self.span - len(members))

    def push(self, semiring: Semiring, records: list[Record], multiplier: Value) -> list[Record]:
        """Applies the multiplier to the first record, and to each child what its parent owes it."""

        def scaled(factor: Value, record: Record) -> Record:
            return semiring.times(stack([factor] * self.width), record)

        records = [scaled(multiplier, records[0]), *records[1:]]
        for at in range(0, 3 * self.families, 3):
            for right in (0, 1):
                records[at + 1 + right] = scaled(rows(records[at], 2 * right), records[at + 1 + right])
        return records

    def build(self, semiring: Semiring, records: list[Record]) -> tuple[list[Record], Value]:
        """Gives each parent its children's totals, with nothing owed. Also returns the first parent's total."""

        def total(record: Record) -> Value:
            return semiring.plus(rows(record, 1), rows(record, 3))

        records = list(records)
        for at in range(0, 3 * self.families, 3):
            left, right = total(records[at + 1]), total(records[at + 2])
            records[at] = stack([constant(semiring.one, left), left, constant(semiring.one, right), right])
        return records, total(records[0])


@dataclasses.dataclass
class SubtractionTree:
    """A ring, O(log failure depth) an update: the total is corrected by subtracting the old summand.

    Record 0 holds the total. Then comes a tree, in heap order, whose leaf d is the multiplier applied at failure depth
    d; it gives the product of those applied since a key was set. The summands follow, as they were when set.
    """

    height: int
    width: ClassVar[int] = 2
    chunk: ClassVar[int] = 2

    @property
    def span(self) -> int:
        return 2 + self.height

    def locate(self, step: Step) -> list[Any]:
        path, since = (
            [((1 << step.height) + leaf) >> up for up in range(self.height)] for leaf in (step.depth, step.since)
        )
        later = [jnp.where((node > 1) & (node & 1 == 0), node + 1, -1) for node in since]
        return [0, (2 << step.height) + step.key, *(jnp.where(node > 1, node, -1) for node in path), *later]

    def update(
        self, semiring: Semiring, step: Step, records: list[Record], multiplier: Value, value: Value
    ) -> tuple[list[Record], Value]:
        assert semiring.negate
        header, summand, *nodes = map(_cells, records)
        old = functools.reduce(lambda x, node: semiring.times(node[0], x), nodes[self.height :], summand[1])
        total = semiring.plus(semiring.times(multiplier, semiring.plus(header[1], semiring.negate(old))), value)
        path = [[semiring.times(multiplier, node[0]), node[1]] for node in nodes[: self.height]]
        return [*map(stack, [[header[0], total], [summand[0], value], *path])], total


@dataclasses.dataclass
class DivisionRing:
    """A division ring, O(1) an update: summands are stored divided by the product of all multipliers so far.

    The layout is `SubtractionTree`'s, with the tree unused. A zero multiplier has no inverse, so it empties the
    aggregator instead: the total restarts and notes the failure depth, and keys last set above it count as zero. To
    hold that depth, values are pairs of an element of `ring` and an integer.
    """

    height: int
    ring: Semiring
    width: ClassVar[int] = 2
    span: ClassVar[int] = 2
    chunk: ClassVar[int] = 2

    def locate(self, step: Step) -> list[Any]:
        return [0, (2 << step.height) + step.key]

    def update(
        self, semiring: Semiring, step: Step, records: list[Record], multiplier: Value, value: Value
    ) -> tuple[list[Record], Value]:
        ring = self.ring
        assert ring.negate and ring.invert
        ((scale, _), (total, emptied)), (spare, (old, _)) = map(_cells, records)
        zero, one = constant(ring.zero, total), constant(ring.one, total)
        vanishes = _equal(ring, ring.times(multiplier[0], one), zero)
        scale = select(vanishes, one, ring.times(multiplier[0], scale))
        emptied = jnp.where(vanishes, step.depth, emptied)
        stored = ring.times(ring.invert(scale), value[0])
        rest = ring.plus(total, ring.negate(select(step.since >= emptied, old, zero)))
        total = ring.plus(select(vanishes, zero, rest), stored)
        updated = [stack([(scale, emptied), (total, emptied)]), stack([spare, (stored, emptied)])]
        return updated, (ring.times(scale, total), jnp.zeros_like(emptied))


def _cells(record: Record) -> list[Value]:
    return [rows(record, place) for place in range(num_rows(record))]


def _equal(semiring: Semiring, a: Value, b: Value) -> jax.Array:
    same = jax.tree.map(lambda x, y, zero: jnp.all(x == y, axis=range(-np.ndim(zero), 0)), a, b, semiring.zero)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(same))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Aggregator:
    """A Fenwick tree with lazy multipliers and an undo stack, as an immutable pytree. Updates return a new one.

    A key out of range, or undoing more than is remembered, is an error; under a transformation, values turn NaN.
    """

    _cells: Value  # [records, 4]. The last record holds the multiplier owed to the whole tree, and the total.
    _saved: Value  # [history, height + 1, 4], a ring buffer of overwritten records.
    _saved_keys: jax.Array
    _top: jax.Array
    _remembered: jax.Array
    _valid: jax.Array
    _num_keys: int = static()
    semiring: Semiring = static()

    @classmethod
    def empty(cls, num_keys: int, semiring: Semiring = Log, *, history: int = 64) -> Aggregator:
        """Keys 0 to `num_keys` - 1, all zero. The last `history` updates can be undone."""
        if num_keys < 1 or history < 1:
            raise JfailError(f"num_keys is {num_keys} and history is {history}. Give 1 or more for each.")
        height = max(1, (num_keys - 1).bit_length())
        blank = as_values(semiring, stack([semiring.one, semiring.zero] * 2), "zero")
        cells = jax.tree.map(lambda x: jnp.broadcast_to(x, (1 << height, *x.shape)), blank)
        saved = jax.tree.map(lambda x: jnp.broadcast_to(x, (history, height + 1, *x.shape)), blank)
        count = jnp.zeros((), jnp.int32)
        return cls(cells, saved, jnp.zeros(history, jnp.int32), count, count, jnp.ones((), bool), num_keys, semiring)

    def value(self) -> Value:
        """⊕ of all the summands, in O(1)."""
        return spoiled_unless(self._valid, rows(self._cells, (-1, 1)))

    def get(self, key: Any) -> Value:
        """One summand, in O(log keys)."""
        *path, header = self._records(key)
        value = rows(header, 0)
        for level, (right, record) in enumerate(zip(self._tree.sides(key), path)):
            value = self.semiring.times(value, rows(record, 2 * right + (level == len(path) - 1)))
        return spoiled_unless(self._valid & self._in_range(key), value)

    def set(self, key: Any, value: Value) -> Aggregator:
        """Replaces one summand, in O(log keys)."""
        *path, header = self._records(key)
        owed, old, one, zero = _cells(header)
        path, total = self._tree.update(self.semiring, self._step(key), path, owed, constant(value, old))
        return self._write(key, [*path, stack([one, total, one, zero])])

    def mult(self, multiplier: Value) -> Aggregator:
        """Multiplies every summand on the left. Only the last record changes."""
        *path, header = self._records(0)
        owed, total, one, zero = _cells(header)
        scaled = [self.semiring.times(constant(multiplier, x), x) for x in (owed, total)]
        return self._write(0, [*path, stack([*scaled, one, zero])])

    def undo(self, count: Any = 1) -> Aggregator:
        """Reverts the last `count` calls of `set` and `mult`."""
        possible = (count >= 0) & (count <= self._remembered)
        if not is_traced(possible) and not possible:
            raise JfailError(
                f"Cannot undo {count} updates: {self._remembered} are remembered. Undo fewer, or raise `history`."
            )
        checked = dataclasses.replace(self, _valid=self._valid & possible)
        return jax.lax.fori_loop(0, count, lambda _, aggregator: aggregator._pop(), checked)

    @property
    def _tree(self) -> FenwickTree:
        return FenwickTree(jax.tree.leaves(self._saved)[0].shape[1] - 1)

    def _in_range(self, key: Any) -> Any:
        inside = (key >= 0) & (key < self._num_keys)
        if not is_traced(inside) and not inside:
            raise JfailError(f"The key {key} is out of range. Give one from 0 to {self._num_keys - 1}.")
        return inside

    def _step(self, key: Any) -> Any:
        return types.SimpleNamespace(height=self._tree.height, key=key)

    def _places(self, key: Any) -> jax.Array:
        return jnp.array([*self._tree.locate(self._step(key)), -1])

    def _records(self, key: Any) -> list[Record]:
        self._in_range(key)
        return _cells(rows(self._cells, self._places(key)))

    def _write(self, key: Any, records: list[Record]) -> Aggregator:
        places, history = self._places(key), len(self._saved_keys)
        new = stack(records)
        return dataclasses.replace(
            self,
            _cells=jax.tree.map(lambda x, y: x.at[places].set(y), self._cells, new),
            _saved=jax.tree.map(lambda x, y: x.at[self._top].set(y[places]), self._saved, self._cells),
            _saved_keys=self._saved_keys.at[self._top].set(jnp.asarray(key, jnp.int32)),
            _top=(self._top + 1) % history,
            _remembered=jnp.minimum(self._remembered + 1, history),
            _valid=self._valid & self._in_range(key),
        )

    def _pop(self) -> Aggregator:
        top = (self._top - 1) % len(self._saved_keys)
        places = self._places(self._saved_keys[top])
        cells = jax.tree.map(lambda x, y: x.at[places].set(y[top]), self._cells, self._saved)
        return dataclasses.replace(self, _cells=cells, _top=top, _remembered=self._remembered - 1)
