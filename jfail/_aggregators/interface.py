"""What the general algorithm asks of an aggregator (paper, §5).

An aggregator holds a sum with one summand for each key. It is stored as *nodes*, each a short run of semiring values:
multipliers at the even places and sums at the odd ones. In an empty aggregator they are all one and zero.

The scan keeps the nodes of all its aggregators in one array. So the classes that follow this interface hold no values.
They say which nodes an update needs, and compute those nodes' new contents.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Protocol, TypeAlias

from jfail._base.values import Index, Value
from jfail.semirings import Semiring

Node: TypeAlias = Value
"""[node_width] values."""

NO_NODE = -1
"""In place of a node's number: it reads as a node of an empty aggregator, and what is written to it is dropped."""

LEAST_HEIGHT = 4
"""No scan is compiled for lower trees than this, so that all small automata share one compilation."""


class Summand(NamedTuple):
    """Names the summand that an update sets.

    Attributes:
        key: its key, which stands for a label.
        height: the height of this aggregator's tree.
        depth: how many failure arcs lie between the visited state and its root. Only the ring aggregators use it.
        last_set_at: the depth at which the key was last set, or 0. Only the ring aggregators use it.
    """

    key: Index
    height: Index
    depth: Index = 0
    last_set_at: Index = 0


class AggregatorKind(Protocol):
    """How one kind of aggregator lays out its nodes and updates them."""

    node_width: ClassVar[int]
    """The number of values in a node."""

    @property
    def nodes_per_update(self) -> int:
        """The number of nodes that an update rewrites."""

    @property
    def nodes_per_copy(self) -> int:
        """The number of nodes that one step of the scan copies. It is at most `nodes_per_update`."""

    def nodes_for(self, summand: Summand) -> list[Index]:
        """Lists the `nodes_per_update` nodes that setting the summand rewrites, and then any that it only reads."""

    def mult_then_set(
        self, semiring: Semiring, nodes: list[Node], multiplier: Value, summand: Summand, value: Value
    ) -> tuple[list[Node], Value]:
        """Multiplies every summand on the left, and then replaces one by `value`.

        `nodes` are the contents of `nodes_for(summand)`. Returns the rewritten ones, and the aggregator's new total.
        """
