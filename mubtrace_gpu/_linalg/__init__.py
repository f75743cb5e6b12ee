"""Deterministic linear algebra. Nothing here knows of a run, a seed or an estimate.

matrix           the checked Hermitian matrix, and what has been learnt of it
lanczos          the recurrence, and its Gauss and Gauss–Radau rules
lanczos_batches  the same in whatever memory there is
bounds           where the spectrum ends
quadrature/      x†f(A)x from those rules, with bounds on its error
funm, chebyshev  f(A)X, by Lanczos or by a series
cg               A⁻¹X by conjugate gradients
preconditioners  matrices G that make GAG† better conditioned
factor/          Cholesky and LU factors, selected inversion and eigenvalues, with their rounding
dense_form       an operator's entries, from its products with the unit vectors
tall, batches    algebra on blocks of few columns, and work in batches that fit
errors           the refusals of matrices that have no such answer
"""
