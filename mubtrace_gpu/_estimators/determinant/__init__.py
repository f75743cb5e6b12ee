"""log |det A| for a matrix without symmetry. It is also half of log det A†A.

by_lu       the exact methods, by a dense or a sparse LU
quadrature  the sampling method, by Lanczos quadrature on A†A
matrix      what those need of the matrix
stored      that for a stored matrix, which is equilibrated
products    that for an operator, which is made dense for an LU

The equilibration, the analysis of patterns and the bound on an LU's rounding are in
`_linalg/factor`.
"""
