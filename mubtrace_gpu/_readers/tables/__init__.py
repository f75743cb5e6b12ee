"""Text tables, whose meaning no grammar fixes: edge lists, triplets and dense matrices.

`kinds` is the entry, and decides which of these a table is, with `squares` and `other_shapes`.
`layout` finds its separator and header, with `table_sample` and `column_names`. `ends` checks the
columns of its ends, `odd_rows` its rows, and `unused` the columns that a matrix leaves out.
`blocks` and `streamed` do the same for a text that is long or in parts. The other modules parse.

A rule of detection needs a table that is misread without it, in tests/readers/test_guesses.py.
"""
