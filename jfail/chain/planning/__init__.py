"""Schedules one position of a chain, on the host.

schedule.py     its circuit, and a table if it is dense
transpose.py    the circuit reversed, for forward values
packing.py      lays either circuit out in blocks
moves.py        lists the arcs, for following paths
"""
