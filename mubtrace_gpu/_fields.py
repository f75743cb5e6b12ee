"""Finite fields GF(p^m), reduced to what the bases need: the traces of powers of a generator.

A polynomial is the list of its coefficients mod p, lowest first, with no trailing zero.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

# Up to here every phase fits 64-bit integers: see kernels/shared/phases.h.
MAX_ORDER = 2**32


@dataclass(frozen=True)
class Field:
    """GF(p^m) = GF(p)[α], with traces[k] = tr(α^k) for k < 3m − 2."""

    p: int
    m: int
    traces: tuple[int, ...]

    @property
    def order(self) -> int:
        return self.p**self.m


def is_prime(n: int) -> bool:
    """Return whether n is prime, by Miller–Rabin with witnesses that are exact below 2^40."""
    witnesses = (2, 3, 5, 7, 11)
    if n < 2 or any(n % w == 0 for w in witnesses):
        return n in witnesses
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos
    return all(
        pow(w, odd, n) == 1 or any(pow(w, odd << r, n) == n - 1 for r in range(twos))
        for w in witnesses
    )


def split_prime_power(n: int) -> tuple[int, int] | None:
    """Return (p, m) with p prime and p^m = n, if there are any."""
    for m in range(1, n.bit_length() if n > 1 else 0):
        p = round(n ** (1 / m))
        if p**m == n and is_prime(p):
            return p, m
    return None


def next_prime_power(n: int) -> int:
    """Return the least prime power that is at least n."""
    return next(k for k in itertools.count(max(n, 2)) if split_prime_power(k))


@functools.lru_cache(maxsize=256)
def field_of_order(order: int) -> Field:
    """Return the field with so many elements, or raise ValueError if there is none to use."""
    if order > MAX_ORDER:
        raise ValueError(
            f"dimension {order} is past the limit; the largest prime power supported is "
            f"2**32 = {MAX_ORDER}"
        )
    split = split_prime_power(order)
    if split is None:
        raise ValueError(
            f"dimension {order} is not a prime power; the next one is {next_prime_power(order)}"
        )
    p, m = split
    f = _field_polynomial(p, m)
    # tr(α^k) is the k-th power sum of the roots of f, which Newton's identities give.
    traces = [m % p]
    for k in range(1, 3 * m - 2):
        known = sum(f[m - j] * traces[k - j] for j in range(1, min(k - 1, m) + 1))
        traces.append(-(known + (k * f[m - k] if k <= m else 0)) % p)
    return Field(p, m, tuple(traces))


def _field_polynomial(p: int, m: int) -> list[int]:
    """Return the first monic irreducible polynomial of degree m, trying small coefficients first.

    The order of this search fixes the numbering of the bases, so it must never change.
    """
    for bound in range(2, p + 1):
        for digits in itertools.product(range(bound), repeat=m):
            f = [*reversed(digits), 1]
            if f[0] and bound - 1 in digits and _is_irreducible(f, p):
                return f
    raise AssertionError("every degree has an irreducible polynomial")


def _is_irreducible(f: list[int], p: int) -> bool:
    """Ben-Or's test: f has a factor of degree d only if it shares one with x^(p^d) − x."""
    power = [0, 1]
    for _ in range((len(f) - 1) // 2):
        base = power
        for bit in bin(p)[3:]:
            power = _remainder(_product(power, power), f, p)
            if bit == "1":
                power = _remainder(_product(power, base), f, p)
        difference = [*power, 0, 0]
        difference[1] -= 1
        a, b = f, _remainder(difference, f, p)
        while b:
            a, b = b, _remainder(a, b, p)
        if len(a) > 1:
            return False
    return True


def _product(a: list[int], b: list[int]) -> list[int]:
    result = [0] * (len(a) + len(b))
    for i, x in enumerate(a):
        if x:
            for j, y in enumerate(b, i):
                result[j] += x * y
    return result


def _remainder(a: list[int], divisor: list[int], p: int) -> list[int]:
    a, degree, inverse = list(a), len(divisor) - 1, pow(divisor[-1], -1, p)
    while len(a) > degree:
        if quotient := a.pop() * inverse % p:
            for j, y in enumerate(divisor[:-1], len(a) - degree):
                a[j] -= quotient * y
    a = [x % p for x in a]
    while a and not a[-1]:
        a.pop()
    return a
