"""From a path to UTF-8 text or binary data, and from a saved graph's arrays to its file.

`parts` lists a table's files. `stream` reads one a block at a time through compression, and
`source` reads it whole through archives too. `text` decodes it, and `limits` refuses what cannot
fit in memory. `graph_archive` is the container of a saved graph, which `atomic` writes.
"""
