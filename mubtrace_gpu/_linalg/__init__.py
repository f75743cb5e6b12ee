"""Deterministic linear algebra. Nothing here knows of a run, a seed or an estimate.

matrix            the checked Hermitian matrix, and what has been learnt of it
shifting          that matrix plus a multiple of the identity
lanczos           the Lanczos recurrence, and its Gauss and Gauss–Radau rules
lanczos_batches   that recurrence on as many columns at a time as fit in memory
bounds            bounds on the smallest and the largest eigenvalue
quadrature/       x†f(A)x from those rules, with bounds on its error
funm, chebyshev   f(A)X, by Lanczos or by a Chebyshev series
cg                A⁻¹X by conjugate gradients
solver            those on a scaled or preconditioned matrix
preconditioners/  matrices G that make GAG† better conditioned
factor/           Cholesky and LU factors, selected inversion and eigenvalues, with their rounding
grounded          a Laplacian made definite, and the components that give its null vectors
forms             the quadratic forms of a Laplacian's pseudoinverse, such as resistances
dense_form        an operator's entries, from its products with the unit vectors
tall, batches     algebra on blocks of few columns, and work in batches that fit
host_staged       an operator whose vectors stay on the host, for a GPU that has no room for them
wrapper           the base of an operator that is made from another
errors            the exceptions for a matrix that lacks a property that a method needs
"""
