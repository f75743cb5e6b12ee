"""One parser for each format that has a grammar of its own, and `detect`, which picks one.

A new format needs a parser here, a rule in `detect`, a row in ../files.py and its name in FORMATS.
"""
