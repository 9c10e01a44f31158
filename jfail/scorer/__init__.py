"""Scores sentences under a deterministic automaton, by following its arcs and failure arcs on the device."""

from jfail.scorer._scorer import Scorer

__all__ = ["Scorer"]
