"""The direct methods, which factorise or decompose a Hermitian matrix.

base                what the methods that use a Cholesky factor share
logdet              log det A from the factor's pivots
selected_inversion  the trace and the diagonal of A⁻¹ from the factor's selected inverse
forms               resistances, and the diagonal of a pseudo-inverse
solves              tr A⁻¹ by sampling the factor's solves
derivative          tr(A⁻¹B) by either of those, or from a solve for each unit vector
gradient            log det A with its exact gradient
eigenvalues         any spectral sum, from all eigenvalues
eigenvectors        the diagonal of any f(A), from all eigenvectors
block_eigenvectors  the same, for each connected component
product             tr(B f(A)), from all eigenvectors
"""
