"""Sums over the eigenvalues of a Hermitian operator, and the derivatives of log det A.

The driver asks the plan for a step, carries it out and asks again, until the step is a route to the
answer. The steps before that are explorations: a symbolic analysis of a sparse pattern, or a pilot,
which is a few probes that show what sampling would cost.

driver          that loop, which `spectral_sum` starts
plan            the pure function that chooses the next step
decisions       the types that the plan takes and returns
prices          the cost of each step, in nanoseconds
forecasts       the work that a pilot predicts
improvements    the preconditioners and refinements that may repay their price
symbolic        orderings and connected components
routes/         one file for each way to the answer
advice          what a caller can do if Lanczos does not converge

Stochastic Lanczos quadrature is built on `_linalg` from these parts:

configurations  the matrix in the chosen precision, scaled or preconditioned
pilot           the first probes, which set the number of steps and estimate the variance
sampler         the samples that probes give
controls        control variates from the moments x†A^j x
deflation       the dominant eigenvectors, which are taken out of the sampling

The derivatives solve for each probe:

solver          A⁻¹X by conjugate gradients, with the preconditioner that the plan chooses
solving         the sampler and the driver that the next two share
derivative      tr(A⁻¹B), the derivative of log det A in the direction B
gradient        log det A with its whole gradient A⁻¹
"""
