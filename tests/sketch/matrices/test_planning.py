import re
from fractions import Fraction
from itertools import combinations

import pytest

from sketch import SettingsError, Sketch
from sketch.bytesize import format_size, parse_size
from sketch.matrices.planning import plan
from sketch.matrices.primes import digit_count, is_prime
from sketch.matrices.tails import Blocks, Goal
from sketch.settings import Settings


def test_a_hundred_keys_of_64_bits_fit_23_mib():
    sized = plan(Settings(k=100))
    assert sized.nbytes <= 23 * 2**20
    assert sized.guaranteed_k == 100
    assert sized.prime > 14 * 100 * (digit_count(2**64, sized.prime) - 1)


def test_tails_equal_a_count_of_every_choice_of_blocks():
    prime, bad = 13, set(range(2))
    choices = [len(bad.intersection(choice)) for choice in combinations(range(prime), 3)]
    most_bad = Fraction(sum(hits >= 2 for hits in choices), len(choices))
    all_bad = Fraction(1, len(list(combinations(range(prime), 2))))

    def goal(risk):
        return Goal(columns=prime**2, bits=8, head=1, risk=risk)

    nearly = Fraction(999, 1000)
    assert goal(2 * 5 * most_bad).estimates(Blocks(prime, 3), 5)
    assert not goal(2 * 5 * most_bad * nearly).estimates(Blocks(prime, 3), 5)
    assert goal(2 * 2 * all_bad).identifies(Blocks(prime, 2))
    assert not goal(2 * 2 * all_bad * nearly).identifies(Blocks(prime, 2))


def test_digits_are_counted_exactly_at_a_power():
    assert [digit_count(7151**4 + extra, 7151) for extra in (0, 1)] == [4, 5]


def test_primes_match_trial_division():
    assert [n for n in range(3000) if is_prime(n)] == [
        n for n in range(2, 3000) if all(n % d for d in range(2, int(n**0.5) + 1))
    ]


def test_scan_has_the_fewest_counters():
    counters = {
        scheme: plan(Settings(k=20, universe=2**20, scheme=scheme)).counters
        for scheme in ("devore", "hybrid", "scan", "deterministic")
    }
    assert min(counters, key=counters.get) == "scan"


@pytest.mark.parametrize("budget", ["400KiB", "4MiB", "20MiB", "64MiB"])
def test_a_budget_is_nearly_filled_and_never_passed(budget):
    sketch = Sketch(k=100, memory=budget)
    assert 0.95 <= sketch.nbytes / parse_size(budget, "memory") <= 1
    assert sketch.nbytes == sketch.plan.nbytes


def test_a_budget_says_what_it_still_guarantees():
    short, ample = (plan(Settings(k=100, memory=size)) for size in ("4MiB", "20MiB"))
    assert 0 < short.guaranteed_k < 100
    assert f"k={short.guaranteed_k}, not k=100" in short.guarantee
    assert ample.guaranteed_k == 100
    assert plan(Settings(memory="170KB")).guarantee.startswith("None")


def test_a_budget_too_small_names_the_smallest_that_works():
    with pytest.raises(SettingsError, match="too small") as refusal:
        Sketch(k=100, memory="1KiB")
    least = int(re.search(r"works is (\d+) bytes", str(refusal.value))[1])
    assert Sketch(k=100, memory=least).nbytes == least
    assert Sketch(k=100, memory=format_size(least)).nbytes == least
    with pytest.raises(SettingsError, match="too small"):
        Sketch(k=100, memory=least - 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"k": 10**9}, r"would need [\d.]+ TiB"),
        ({"k": 0}, "k is 0"),
        ({"k": True}, "k is True"),
        ({"k": 2.5}, "whole number"),
        ({"epsilon": 0}, "epsilon"),
        ({"epsilon": float("nan")}, "epsilon"),
        ({"confidence": 1}, "confidence"),
        ({"universe": 2**64 + 1}, "universe"),
        ({"universe": 100, "key_type": "text"}, "applies to integer keys"),
        ({"key_type": "string"}, "one of integer, text"),
        ({"scheme": "scan"}, "at most 16777216"),
        ({"memory": "lots"}, "not a size"),
        ({"memory": "3GiB"}, "at most 2 GiB"),
        ({"memory": "4MiB", "scheme": "hybrid"}, "devore"),
        ({"seed": -1}, "seed"),
    ],
)
def test_impossible_settings_are_refused_by_name(settings, message):
    with pytest.raises(SettingsError, match=message):
        Sketch(**settings)
