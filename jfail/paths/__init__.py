"""Single paths of an acyclic automaton: the best, the k best and random ones, found by following backward values."""

from jfail.paths._queries import Path, best_path, entropy, sample, top_k

__all__ = ["Path", "best_path", "entropy", "sample", "top_k"]
