"""The methods of every estimator, which are built on `_linalg`, `_sampling` and `_plan`.

direct/          by a factorisation or the eigenvalues of a Hermitian matrix
spectral/        sums over its eigenvalues, by sampling
determinant/     log |det A| for a matrix without symmetry
diagonals/       diagonals with reduced variance, and those of matrix functions
forms/           resistances and the diagonal of a pseudo-inverse, by sampling
question         the spectral sum that is asked for
direction        the matrix B of tr(A⁻¹B); `polarisation` gives tr(B f(A)) for any f
gradient         what a caller wants of log det A's gradient; `inverse_form` iterates for its A⁻¹Y
solve            A⁻¹B, by a factor or by conjugate gradients
trace            the trace of a power
diagonal         the diagonal of a power
groups           the sums of that diagonal over groups of rows; `diagonal_blocks` probes each alone
powers           what the methods of those three share
exact_powers     their values without sampling
plain            the Girard–Hutchinson estimator
deflation        Hutch++ and XTrace, from the basis in `sketch` and the samples in `leave_out`
plain_or_xtrace  the choice between the plain mean and XTrace, by `sketch_variances`
triangles        triangle counts, with `hubs` and `wedges`
examination      the check that an operator's products are not random
run              a name that the pickles of earlier releases refer to
"""
