"""Factorisations: what each would cost, and its results with bounds on their rounding errors.

base             a Cholesky factor with its determinant, solves and selected inverse
cholesky         the ways to make one, each of which knows its cost before it starts
ordering         the orderings of a sparse matrix's rows that those build on
laplacian        the bounds, resistances and solves of a factor that was made without a subtraction
centred          the diagonal of a pseudo-inverse
eigenvalues      all eigenvalues by dense algebra, and which of them are zero
lu               log |det A| from the pivots of an LU
equilibration    the scaling of rows and columns before an LU
patterns         the entries that a determinant depends on
operator_errors  the errors of entries that an operator's products gave
"""
