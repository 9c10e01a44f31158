"""Decodes a network's outputs to text, and works out for itself how the model and the tokens go together.

api.py            the public `decode` and `tune`
decoder.py        the same for a stream of sequences, as the command has
options.py        what the user has said
columns.py        which column is the blank, and how tokens print
sequences.py      from arrays to sequences of logs without padding
searches.py       what the exact search and the beam have in common
token_model.py    both searches under a model of the network's tokens
word_model.py     and under a model of words
choice.py         which kind the model is, and which search a sequence gets
batches.py        runs the searches on every core, and keeps their results in order
tuning.py         the scale and the bonus that give the fewest errors
"""
