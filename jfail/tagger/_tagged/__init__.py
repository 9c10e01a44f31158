"""Tagged text in the layouts that corpora come in. Each can be written back with other tags.

text.py          what every reader returns
conllu.py        Universal Dependencies' format
tables.py        a word on each row: columns between spaces or tabs, and CSV
fields.py        cuts such a row into fields
choice.py        which columns hold the words, the tags and the sentences' ids
content.py       what one column looks like
slashed.py       word/TAG, with a sentence on each line
json_text.py     JSON Lines, and one JSON array
plain.py         text with no tags
"""
