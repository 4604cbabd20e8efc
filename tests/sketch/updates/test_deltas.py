from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch.errors import UpdateError
from sketch.updates.deltas import encode, to_amount

LARGEST = 2**63 - 1


def exact_units(text, decimals):
    """The rule in rational arithmetic; None where it refuses."""
    scaled = Fraction(Decimal(text)) * 10**decimals
    units = round(scaled)
    return None if abs(units) > LARGEST or (decimals == 0 and units != scaled) else units


def assert_follows_the_rule(values, texts, decimals):
    wanted = [exact_units(text, decimals) for text in texts]
    bad = [at for at, units in enumerate(wanted) if units is None]
    if bad:
        with pytest.raises(UpdateError) as caught:
            encode(values, decimals)
        assert caught.value.positions.tolist() == bad
    good = np.delete(np.array(values), bad)
    assert encode(good, decimals).tolist() == [units for units in wanted if units is not None]


@pytest.mark.parametrize(
    "value",
    [2.675, "2.675", " +2675e-3", Decimal("2.675"), np.float32(2.675), pa.scalar(Decimal("2.675"))],
)
def test_half_rounds_to_even_as_written_in_every_format(value):
    assert encode(value, 2).tolist() == [268]


@pytest.mark.parametrize("decimals", [0, 1, 2, 9, 18])
def test_text_agrees_with_rational_arithmetic(decimals):
    rng = np.random.default_rng(decimals)

    def digits(most):
        return "".join(rng.choice(list("0005591234"), rng.integers(0, most)))

    texts = [
        rng.choice(["", "-", "+"])
        + rng.choice([f"{digits(21)}0", f".{digits(24)}5", f"{digits(12)}3.{digits(6)}"])
        + rng.choice(["", "", f"e{rng.integers(-25, 25)}", "E+02"])
        for _ in range(1500)
    ]
    assert_follows_the_rule([str(text) for text in texts], texts, decimals)


@pytest.mark.parametrize("decimals", [0, 1, 2, 9, 18])
def test_floats_count_as_their_shortest_representation(decimals):
    rng = np.random.default_rng(decimals)
    near = (rng.integers(-(10**6), 10**6, 500) + 0.5) / 10**decimals
    wide = rng.standard_normal(1500) * 10.0 ** rng.integers(-22, 22, 1500)
    values = [*near, *np.nextafter(near, np.inf), *np.nextafter(near, -np.inf), *wide]
    values = [float(value) for value in values]
    assert_follows_the_rule(values, [repr(value) for value in values], decimals)


@given(st.integers(-LARGEST, LARGEST) | st.sampled_from([LARGEST, -LARGEST]), st.integers(0, 18))
def test_all_units_can_be_written_exactly(units, decimals):
    text = f"{units}e-{decimals}"
    assert encode([text, Decimal(text)], decimals).tolist() == [units, units]


@pytest.mark.parametrize(
    ("value", "decimals", "cause"),
    [
        (0.5, 0, "decimals=0"),
        ("1e-999999999", 0, "decimals=0"),
        (2**63, 0, "beyond ±9223372036854775807,"),
        (-(2**63), 0, "beyond"),
        (2**64 + 1, 0, "beyond"),
        (10**17, 2, "beyond ±92233720368547758.07,"),
        ("922337203685477580.75", 1, "beyond"),
        ("1e999999999", 2, "beyond"),
        ("1e" + "9" * 50, 2, "beyond"),
        (Decimal("1e999999999"), 2, "beyond"),
        (1e308, 18, "beyond"),
        (None, 2, "missing"),
        *[
            (value, 2, "not a finite number")
            for value in [np.nan, np.inf, True, np.True_, 1j, Decimal("NaN"), Fraction(1, 2), b"1"]
        ],
        *[
            (text, 2, "not a finite number")
            for text in [
                "",
                "-",
                ".",
                "1e",
                "e1",
                "1e+",
                "1,5",
                "1 0",
                "1_0",
                "--1",
                "1.2.3",
                "inf",
            ]
        ],
    ],
)
def test_bad_delta_is_refused_with_its_cause(value, decimals, cause):
    for values, positions in ([value], [0]), ([1, value, value], [1, 2]):
        with pytest.raises(UpdateError, match=cause) as caught:
            encode(values, decimals)
        assert caught.value.positions.tolist() == positions


@pytest.mark.parametrize("values", [np.array([True]), pa.array([True])])
def test_boolean_columns_are_refused(values):
    with pytest.raises(UpdateError, match="True"):
        encode(values, 0)


def test_large_integers_stay_exact_beside_floats():
    assert encode([2.0, 2**53 + 1], 0).tolist() == [2, 2**53 + 1]


def test_zero_is_zero_whatever_its_exponent():
    assert encode(["0e999999999", "-0.0", "1e-999999999"], 3).tolist() == [0, 0, 0]


def test_narrow_integers_are_widened_before_scaling():
    assert encode(np.array([-128, 127], np.int8), 3).tolist() == [-128_000, 127_000]


def test_totals_are_integers_only_without_decimals():
    assert repr(to_amount(np.int64(LARGEST), 0)) == str(LARGEST)
    assert str(to_amount(-260, 2)) == "-2.60"
