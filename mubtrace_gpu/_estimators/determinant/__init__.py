"""log |det A| for a matrix without symmetry. It is also half of log det A†A.

driver    the driver of a spectral sum of A†A, with A's LU in place of a Cholesky factor
stored    that driver for a stored matrix
products  that driver for an operator, which is made dense for an LU

The equilibration, the analysis of patterns and the bound on an LU's rounding are in
`_linalg/factor`.
"""
