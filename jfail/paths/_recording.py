"""Writes down the circuit that a `Traversal` computes, so that a path can be followed through it.

The traversal is run once on slot numbers in place of values, in a semiring whose ⊕ and ⊗ compute nothing. Each notes
down a new node, and returns that node's slot.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jfail._base.values import write_rows
from jfail._scans.inplace import InPlace, as_branch, as_ranges
from jfail._scans.memory import Columns, Read, Written
from jfail.backward import StepFunctions, scan_steps
from jfail.fenwick import FenwickTree
from jfail.scheduling import ONE, ZERO, Addresses, Circuit, Layout, Traversal, initial_memory
from jfail.semirings import Real, Semiring

_OPERANDS = 4  # A node has two terms. It reads both their left operands, and then both their right ones.


class _Recorder:
    """Notes down the nodes of one step, and gives them the slots from `first_slot` on."""

    def __init__(self, first_slot: jax.Array) -> None:
        self._first_slot = first_slot
        self._nodes: list[jax.Array] = []
        self.semiring = Semiring("slots", zero=ZERO, one=ONE, plus=self._plus, times=self._times)

    def nodes(self, count: int) -> jax.Array:
        """Returns the [count, 4] operands of the nodes, with padding after them."""
        return jnp.concatenate([*self._nodes, jnp.zeros((count - self._num_nodes, _OPERANDS), jnp.int32)])

    def _plus(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return self._add_nodes(ONE, ONE, a, b)

    def _times(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(a == ONE, b, self._add_nodes(a, ZERO, b, ZERO))

    def _add_nodes(self, *operands: ArrayLike) -> jax.Array:
        columns = jnp.broadcast_arrays(*(jnp.asarray(x, jnp.int32) for x in operands))
        slots = self._first_slot + self._num_nodes + jnp.arange(columns[0].size, dtype=jnp.int32)
        self._nodes.append(jnp.stack(columns, axis=-1).reshape(-1, _OPERANDS))
        return slots.reshape(columns[0].shape)

    @property
    def _num_nodes(self) -> int:
        return sum(map(len, self._nodes))


def record_circuit(traversal: Traversal) -> Circuit:
    """Returns the circuit of a traversal with Fenwick aggregators. Each of its blocks is a single node."""
    tree, layout = FenwickTree(traversal.height), Layout.of(traversal.padded_sizes)
    addresses = Addresses(traversal, tree)
    nodes_per_step = 2 + 5 * tree.height  # A Visit has the most: four ⊗ and one ⊕ at each level, and two more.

    def record_step(kind: int, step: Columns, read: Read) -> Written:
        (step_number,) = read.streamed
        recorder = _Recorder(layout.end + step_number[0] * nodes_per_step)
        function = StepFunctions(recorder.semiring, tree).by_kind()[kind]
        written = as_branch(function, addresses, jax.tree.structure(ZERO))(step, read)
        return Written(written.rows, emitted=[recorder.nodes(nodes_per_step)])

    num_kinds = len(StepFunctions(Real, tree).by_kind())
    branches = [functools.partial(record_step, kind) for kind in range(num_kinds)]
    scan = InPlace(scan_steps, branches, functools.partial(as_ranges, addresses), num_arrays=1)
    memory = initial_memory(traversal, tree, jnp.arange(layout.end, dtype=jnp.int32), ZERO, ONE)
    step_numbers = jnp.arange(len(traversal.steps), dtype=jnp.int32)
    memory, nodes = scan(traversal.steps, traversal.length, [memory], [step_numbers])

    # The pathsum follows the last step, as a running sum with one node for each state: so far ⊕ initial ⊗ β.
    backward_slots = memory[layout.final : layout.end]
    states = jnp.arange(len(backward_slots), dtype=jnp.int32)
    num_recorded = traversal.length * nodes_per_step
    so_far = jnp.where(states > 0, layout.end + num_recorded + states - 1, ZERO)
    running_sum = jnp.stack([jnp.full_like(states, ONE), layout.initial + states, so_far, backward_slots], axis=1)
    nodes = write_rows(jnp.concatenate([nodes, jnp.zeros_like(running_sum)]), num_recorded, running_sum)
    length = num_recorded + len(states)
    return Circuit(nodes[:, :, None], length, backward_slots, layout.end + length - 1, traversal.padded_sizes)
