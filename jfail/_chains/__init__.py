"""The one engine that scans a position along a sequence, under `Chain`, the CRF and CTC alike.

Sequences are computed side by side. Each has one *lane*: an index into the last axes of a [rows, *lanes] array, so that
a gather reads whole cache lines. An array that the sequences share has lanes of size 1.
"""
