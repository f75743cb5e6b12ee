"""The results of factorisations, with bounds on their rounding errors.

cholesky            the errors of the determinant and the inverse from a Cholesky factor
selected_inversion  the diagonal of A⁻¹ from a multifrontal factor
eigenvalues         which computed eigenvalues are zero
lu                  log |det A| from the pivots of an LU
equilibration       the scaling of rows and columns before an LU
patterns            the entries that a determinant depends on
operator_errors     the errors of entries that an operator's products gave
"""
