"""The parts of `jfail decode`.

columns.py        which column is the blank, and how tokens print
sequences.py      from a file's arrays to sequences of logs without padding
searches.py       what the exact search and the beam have in common
token_model.py    both searches under a model of the network's tokens
word_model.py     and under a model of words
choice.py         which kind the model is, and which search a sequence gets
batches.py        runs the searches on every core, and keeps their results in order
references.py     error rates, and the settings that lower them
"""
