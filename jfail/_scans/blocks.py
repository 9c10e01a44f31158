"""A circuit as its scan sees it: blocks of nodes that read slots, and the buffer that holds the slots."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jfail._base.pytrees import static
from jfail._base.values import Array, Index, Value, gather, read_row, read_rows, write_rows
from jfail._scans.fusion import vectorised
from jfail.semirings import Semiring


class Blocks(NamedTuple):
    """The topology of a circuit. A *level* is the blocks of one depth, which do not depend on each other.

    Attributes:
        reads: [blocks, operands, width] the slots that each node reads: its left operands, then its right ones.
        length: how many blocks are not padding.
        levels: [blocks] the level of each block, or None if each is a level of its own.
        level_bounds: the first block of each level and then `length`, if they are known while tracing.
    """

    reads: Array
    length: Index
    levels: Array | None
    level_bounds: tuple[int, ...] | None = None


@dataclasses.dataclass(frozen=True)
class WeightedBlocks:
    """A circuit, and where its operands and nodes lie. The nodes have the last slots of the buffer, in order.

    The methods take the block `first` alone, or with a `count` that many from there on.

    Attributes:
        semiring: ⊕ and ⊗.
        blocks: the topology.
        num_slots: the size of the buffer.
        left_values: [blocks × fan-in × width, *batch or 1s] values of the left operands, if they are known beforehand.
            `blocks.reads` then has only the right operands.
    """

    semiring: Semiring
    blocks: Blocks
    num_slots: int
    left_values: Value | None

    @property
    def width(self) -> int:
        return self.blocks.reads.shape[2]

    def first_slot(self, block: Index) -> Index:
        return self.num_slots + (block - len(self.blocks.reads)) * self.width

    def read_nodes(self, values: Value, first: Index, count: int = 1) -> Value:
        """Reads the [nodes] values in the blocks' own slots."""
        return read_rows(values, self.first_slot(first), count * self.width)

    def operand_slots(self, first: Index, count: int = 1) -> jax.Array:
        """Returns the [operands, nodes] slots that the blocks read."""
        return _by_operand(self.blocks.reads, first, count)

    def gather_slots(self, values: Value, first: Index, count: int = 1) -> list[Value]:
        """Gathers [nodes] values for each operand that lies in the buffer."""
        # Separate gathers fuse into the arithmetic. Unsigned indices are clamped on one side only.
        return [gather(values, slots.astype(jnp.uint32)) for slots in self.operand_slots(first, count)]

    def left_and_right(self, gathered: list[Value], first: Index, count: int = 1) -> tuple[list[Value], list[Value]]:
        """Makes the left and the right operands from what `gather_slots` gives."""
        if self.left_values is None:
            return gathered[: len(gathered) // 2], gathered[len(gathered) // 2 :]
        shape = self.blocks.reads.shape
        left = jax.tree.map(lambda x: _by_operand(x.reshape(*shape, *x.shape[1:]), first, count), self.left_values)
        return [read_row(left, term) for term in range(len(gathered))], gathered

    def gather_operands(self, values: Value, first: Index, count: int = 1) -> tuple[list[Value], list[Value]]:
        """Gathers [nodes] values for each left operand, and for each right one."""
        return self.left_and_right(self.gather_slots(values, first, count), first, count)


def _by_operand(table: Array, first: Index, count: int) -> jax.Array:
    """Takes [operands, nodes, ...] from [blocks, operands, width, ...]."""
    if count == 1:
        return read_row(table, first)
    return lax.collapse(read_rows(table, first, count).swapaxes(0, 1), 1, 3)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Buffer:
    """The [slots, *batch] values of a circuit, as the carry of a loop over its blocks.

    A write waits in the carry, and takes effect when the next step asks for the `values`. Were it made at once, XLA
    would fuse the arithmetic into it, and leave each gather as a copy that is not vectorised.
    """

    _written: Value
    _pending_start: jax.Array
    _pending: Value
    _fused: bool = static()

    @classmethod
    def of(cls, values: Value, circuit: WeightedBlocks, *, fused: bool) -> Buffer:
        """Starts with a write that changes nothing. `fused` says whether the loop is part of one CPU kernel."""
        start = jnp.int32(circuit.first_slot(0))
        return cls(values, start, circuit.read_nodes(values, 0), fused)

    @functools.cached_property
    def values(self) -> Value:
        return write_rows(self._written, self._pending_start, self._in_vectors(self._pending))

    def write(self, start: Index, nodes: Value) -> Buffer:
        return Buffer(self.values, jnp.int32(start), self._in_vectors(nodes), self._fused)

    def _in_vectors(self, nodes: Value) -> Value:
        return jax.tree.map(vectorised, nodes) if self._fused else nodes
