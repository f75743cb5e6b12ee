"""The diagonal of a matrix F, with less variance than the plain mean has.

of_function       the methods for f(A), by sampling and by unit vectors
of_inverse        the sampling method for A⁻¹
of_exponential    the methods for exp(A) of a graph, by its Taylor series
closed_walks      entries of exp(A) from their nodes' neighbourhoods, and the method that takes all
estimator         the choice of a split, a basis and a colouring, and the sampling loop
splits            F as a known diagonal plus LR†, which is all that sampling knows of it
powers            the splits of A^power, and of exp(A) for a graph
functions         the splits of f(A) and of A⁻¹
series            the split whose L is a Chebyshev series in A
lanczos_split     the splits whose L is applied by Lanczos or by conjugate gradients
controls          the polynomials that serve as control variates
pattern_powers    the diagonals of high powers of a sparse matrix, for a stronger control
sampler           samples from probes, and exact entries from unit vectors
twins             the nodes with equal rows, of which one stands for the rest
unit_vectors      the exact method that takes a unit vector for each row
deflation         the pilot, and the subspace that is taken out of the sampling
forecasts         the cost of a probe, and the number of them to stop at
host_staged       the room that a pilot's vectors need, without which they stay on the host
"""
