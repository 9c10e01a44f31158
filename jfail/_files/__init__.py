"""Readers and writers, by format.

files.py       the table of formats, through which the commands and `lattices.read` read any file
detect.py      recognises a format by its content
reading.py     the options that readers take
saved.py       jfail's own form
arpa/, openfst/, lattices/    the formats of other tools
io/            bytes, lines and fields
"""
