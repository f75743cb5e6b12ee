"""What factorisations give, and how far their rounding may have moved it.

cholesky            the bounds for a Cholesky factor
selected_inversion  the diagonal of A⁻¹ from a multifrontal factor
eigenvalues         which of them are zero
lu                  log |det A| from the pivots of an LU
equilibration       the scaling of rows and columns before an LU
patterns            the entries that a determinant depends on
operator_errors     the errors of entries that an operator's products gave
"""
