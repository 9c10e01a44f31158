"""Paths along a chain: `best` finds the best one, and `beam` the k best or random ones."""
