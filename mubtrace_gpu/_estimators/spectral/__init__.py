"""Sums over the eigenvalues of a Hermitian operator by sampling, and derivatives of log det A.

The first four methods begin with a pilot: a few probes that show how many Lanczos steps and how
many more probes the tolerance will take. There is one such method for each preconditioner.

quadrature         stochastic Lanczos quadrature of tr f(A)
derivative         tr(A⁻¹B), the derivative of log det A in the direction B, by conjugate gradients
groups             the sums of the diagonal of A⁻¹ over groups of rows, likewise
gradient           log det A with its whole gradient A⁻¹, likewise
shifts             the sums for A + tI, by a plan of its own for each t
kernel_polynomial  the density of a lattice, from Chebyshev moments

They are built from these parts:

piloted         the base class, which quotes from its pilot's forecast and refines the pilot
forecasts       the cost of sampling, as a function of numbers alone
configurations  the matrix in the chosen precision, scaled or preconditioned
pilot           the pilot of a quadrature
solving         the pilot and the sampler that solve for each probe
sampler         the samples that probes give
controls        control variates from the moments x†A^j x
deflation       the dominant eigenvectors, which are taken out of the sampling
advice          what a caller can do if Lanczos does not converge
"""
