"""What each kind of work costs, in nanoseconds: all that a choice between methods may rest on.

Choices are made from these tables and from counts, never from the clock, so a run can be repeated.
Only ratios matter, and a cost that is off by half loses little: the methods then cost about the
same.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Costs:
    # Products and Lanczos steps, for one real column
    sparse_entry: float
    lanczos_row: float  # the recurrence's own passes over a block
    chebyshev_step: float  # on a lattice, as a share of a Lanczos step
    opaque_row: float  # a guess, for a matrix-free operator
    dense_read: float  # of an entry, once for all the columns of a product
    product_flop: float  # in a dense product
    narrowest: int  # a sparse product with fewer columns takes as long as with this many
    call: float  # the overhead of one step, whatever its size
    # Passes over a matrix
    sparse_pass: float  # an entry
    dense_pass: float  # an entry
    fresh_byte: float  # writing to new memory
    walk: float  # a walk of three steps, for the diagonal of a fourth power
    local_flop: float  # in the small solves of an approximate inverse
    # An approximate Cholesky factor, which is on the host
    elimination_entry: float  # making it
    substitution_entry: float  # a triangular solve, for one real column
    substitution_row: float
    # Quadrature, on the host
    host_flop: float  # in NumPy's loops
    # Direct methods
    flop: float  # in a dense factorisation
    eigenvalue_flop: float
    component_entry: float  # finding the connected components
    bus_entry: float  # bringing a sparse matrix to the host
    ordering_entry: float  # a minimum-degree ordering; a row counts as five entries
    dissection_entry: float  # a nested dissection ordering; a row counts as eight entries
    process: float  # starting the child process for that
    band_copy_entry: float  # putting one of the matrix's entries into a band
    band_row: float
    band_entry: float
    band_flop: float
    lu_row: float
    lu_entry: float
    lu_flop: float
    band_solve_row: float
    band_solve_entry: float
    # A supernodal factor. A flop is a unit of the sum of its columns' squared lengths.
    supernodal_row: float
    supernodal_entry: float
    supernodal_flop: float
    supernodal_solve_row: float
    supernodal_solve_entry: float
    inversion_row: float  # its selected inversion
    inversion_entry: float
    inversion_flop: float
    selected_entry: float  # finding one of the entries that are asked for
    pair_row: float  # the forward substitution of one pair, in the supernodes that it reaches
    pair_entry: float


# Measured with the native backend on two cores. The numpy backend shares the table, so that one
# seed takes one method on every CPU.
CPU = Costs(
    sparse_entry=0.15,
    lanczos_row=1.0,
    chebyshev_step=0.4,  # 0.2 to 0.6 in benchmarks/densities.py
    opaque_row=50.0,
    dense_read=0.4,
    product_flop=0.016,
    narrowest=8,
    call=60_000,
    sparse_pass=2.0,
    dense_pass=0.5,
    fresh_byte=0.2,
    walk=0.0,  # the CPU forms the rows of the square instead, as one of its passes
    local_flop=0.3,
    elimination_entry=90.0,
    substitution_entry=0.25,
    substitution_row=1.2,
    host_flop=1.0,
    flop=0.016,
    eigenvalue_flop=0.045,
    component_entry=20.0,
    bus_entry=0.0,
    ordering_entry=40.0,
    dissection_entry=400.0,
    process=120e6,
    band_copy_entry=10.0,
    band_row=40.0,
    band_entry=9.0,
    band_flop=0.03,
    lu_row=500.0,
    lu_entry=60.0,
    lu_flop=0.24,
    band_solve_row=30.0,
    band_solve_entry=1.5,
    supernodal_row=130.0,
    supernodal_entry=15.0,
    supernodal_flop=0.014,
    supernodal_solve_row=12.0,
    supernodal_solve_entry=0.18,
    inversion_row=60.0,
    inversion_entry=14.0,
    inversion_flop=0.033,
    selected_entry=25.0,
    pair_row=5.0,
    pair_entry=0.025,
)

# A model, since nothing has run on a GPU: an A100, which moves 1.5 TB/s and does 10 TFLOP/s, on a
# bus of 10 GB/s. Orderings and sparse factorisations run on the host, and so keep their costs.
GPU = dataclasses.replace(
    CPU,
    sparse_entry=0.006,
    lanczos_row=0.05,
    chebyshev_step=1.0,  # it takes the same two passes
    dense_read=0.006,
    product_flop=1e-4,
    narrowest=32,
    call=80_000,
    sparse_pass=0.04,
    dense_pass=0.012,
    fresh_byte=0.001,
    walk=0.01,
    local_flop=0.003,
    substitution_row=CPU.substitution_row + 1.6,  # a number crosses the bus twice
    flop=1e-4,
    eigenvalue_flop=0.003,
    component_entry=0.5,
    bus_entry=1.2,
)


def golden_shares(steps: Any) -> Any:
    """Return these multiples of the golden ratio modulo 1, as places to sample a cost at.

    They are evenly spread, and keep step with no period of a pattern.
    """
    return steps * (5**0.5 - 1) / 2 % 1
