"""Makes new models from old ones. Like the estimator, it works on `ScoredNgrams`, in float64 on the host.

table.py          the public `table` and `from_table`
mixing.py         the public `interpolate` and `mixture_weights`
pruning.py        the public `prune`
normalising.py    the backoff weights with which each history sums to one
visits.py         how likely each history is
"""
