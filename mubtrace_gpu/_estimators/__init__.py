"""The estimators, which are built on `_linalg` and on the sampling loop in `_sampling`.

plain         the Girard–Hutchinson estimator of the trace of a power
deflation     Hutch++ and XTrace, from the basis in `sketch` and the samples in `leave_out`
pilot         the choice between the plain mean and XTrace
exact_powers  the diagonal and the trace of a power, without sampling
diagonal      the diagonal of a power
groups        the sums of that diagonal over groups of rows
triangles     triangle counts, with `hubs` and `wedges`
examination   the check that an operator's products are not random
spectral/     sums over the eigenvalues of a Hermitian matrix
determinant/  log |det A| for a matrix without symmetry
diagonals/    diagonals with reduced variance, and those of matrix functions
run           a name that the pickles of earlier releases refer to
"""
