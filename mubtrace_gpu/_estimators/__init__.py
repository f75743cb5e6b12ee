"""The methods of every estimator, which are built on `_linalg`, `_sampling` and `_plan`.

direct/          by a factorisation or the eigenvalues of a Hermitian matrix
spectral/        sums over its eigenvalues, by sampling
determinant/     log |det A| for a matrix without symmetry
diagonals/       diagonals with reduced variance, and those of matrix functions
question         the spectral sum that is asked for; `direction` and `gradient` are the like for its
                 derivatives
trace            the trace of a power
diagonal         the diagonal of a power
groups           the sums of that diagonal over groups of rows
powers           what the methods of those three share
exact_powers     their values without sampling
plain            the Girard–Hutchinson estimator
deflation        Hutch++ and XTrace, from the basis in `sketch` and the samples in `leave_out`
plain_or_xtrace  the choice between the plain mean and XTrace, by `sketch_variances`
triangles        triangle counts, with `hubs` and `wedges`
examination      the check that an operator's products are not random
run              a name that the pickles of earlier releases refer to
"""
