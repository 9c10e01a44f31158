"""From text to an interpolated modified Kneser-Ney model.

estimate.py      the public `estimate`, which checks its arguments
units.py         cuts the text into words, characters or tokens
corpus.py        sentences as one array of numbers
counts.py        their n-grams as a trie, with counts
kneser_ney.py    from counts to probabilities and backoff weights
"""
