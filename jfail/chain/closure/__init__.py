"""Sums over paths of every length. Each *round* applies one position of the chain once more.

total.py          poses the sum as a linear system
derivatives.py    differentiates that system's solution
systems.py        solves such systems as series
series.py         sums a series, and knows when to stop
"""
