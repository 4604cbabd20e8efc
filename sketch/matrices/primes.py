"""Primes and base-P digits, in integers alone."""

from itertools import count

# Miller–Rabin with these witnesses is exact below 2^64, far above any P that can be allocated.
_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


def is_prime(n: int) -> bool:
    if n < 2 or any(n % witness == 0 for witness in _WITNESSES):
        return n in _WITNESSES
    twos = ((n - 1) & (1 - n)).bit_length() - 1
    odd = (n - 1) >> twos
    return all(
        pow(witness, odd, n) == 1 or any(pow(witness, odd << i, n) == n - 1 for i in range(twos))
        for witness in _WITNESSES
    )


def prime_from(n: int) -> int:
    """The smallest prime that is at least `n`."""
    return next(filter(is_prime, count(n)))


def prime_up_to(n: int) -> int:
    """The largest prime that is at most `n`, which is at least 2."""
    return next(filter(is_prime, count(n, -1)))


def digit_count(columns: int, base: int) -> int:
    """The digits that write every number below `columns`: α + 1 for a DeVore matrix."""
    return next(digits for digits in count(1) if base**digits >= columns)


def smallest_base(columns: int, digits: int) -> int:
    """The smallest base in which `digits` digits write every number below `columns`."""
    low, high = 2, max(columns, 2)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if middle**digits >= columns else (middle + 1, high)
    return low
