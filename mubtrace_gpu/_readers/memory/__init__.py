"""Inputs that are objects, and not files.

`inputs` is the entry. It hands lists and arrays to `pairs`, data frames to `frames`, and graphs of
NetworkX and igraph to `objects`. `batches` reads the tables that need not be in memory whole.
"""
