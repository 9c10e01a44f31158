"""Sums over paths of every length: `closure` poses them, `systems` solves them, and `series` knows when to stop."""
