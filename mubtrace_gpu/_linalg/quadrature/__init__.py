"""Gauss quadrature of x†f(A)x from a Jacobi matrix, with a bound on the error for each kind of f.

integrands  the interface, and the functions that the Gauss and Gauss–Radau rules bracket
resolvents  log x and 1/x, and `shifts` for many shifts of them at once
arbitrary   the caller's own f, with `tables` of its values and the bounds from `moments`
several     several of those at once
smoothed    the Gaussians of a spectral density
"""
