"""Work on a dask.distributed cluster, which is of two kinds.

`dispatch` shares out an estimator's probes, through `workers`, and `parcels` is what they are sent.

`spread` plans the stages that count the triangles of a graph that no process holds whole, and
`tasks` runs and shuffles them. `tables` decides what the workers read, `parts` is what they keep of
it, `names` numbers the nodes that have names, and `blocks` has the method.
"""
