"""A beam search over a network's tokens and a model's words, for models that are too large to spell out.

decoder.py    the public `BeamDecoder`, which checks its arguments
lexicon.py    the trie of the words' spellings, with an arc for each token
words.py      what a finished word scores: under the model, and as part of a boosted phrase
boosts.py     those phrases
search.py     the search itself
results.py    from its best alignment to words and their frames
"""
