"""Work on a dask.distributed cluster.

dispatch.py shares out probes. spread.py counts the triangles of a graph that no process holds
whole.
"""
