"""What everything else stands on.

errors.py, limits.py, checks.py, names.py    what users are told, and when they are refused
arrays.py                                    index arrays on the host
values.py, logs.py, axioms.py, pytrees.py    semiring values and logarithms on the device
padding.py, resize.py                        shapes that calls outside `jit` share
sharding.py, workers.py                      several devices, and several threads
exports.py, moved.py                         imports on first use, and those of earlier releases
"""
