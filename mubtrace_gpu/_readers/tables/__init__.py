"""Text tables, whose meaning no grammar fixes: edge lists, triplets and dense matrices.

`kinds` is the entry. What is inferred about a table is decided there, and in `layout`,
`column_names`, `squares`, `other_shapes`, `ends` and `odd_rows`. The other modules parse.
"""
