"""Runs an automaton along a sequence, one position at a time. The CRF and CTC run on this engine too."""

from jfail.chain._chain import Chain, unroll

__all__ = ["Chain", "unroll"]
