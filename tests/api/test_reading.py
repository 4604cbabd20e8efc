"""The reading options as query parameters."""

import pytest

from tests.api.wire import ok, refusal, totals

LOG = "".join(
    f'192.0.2.{host} - - [02/Jan/2024:03:04:05 +0000] "GET {path} HTTP/1.1" {status} 10\n'
    for host, path, status in [(1, "/a", 500), (2, "/a", 503), (3, "/b", 500), (4, "/a", 200)]
)
# The parameters, a body, its totals, the rest of the answer, and the rows of its preview.
CASES = {
    "access": (
        {"key": "client,path", "delta": "-bytes", "prefix": 24, "where": ["status>=500", "path~a"]},
        LOG,
        [("192.0.2.0/24\t/a", -20)],
        {"accepted": 2, "left_out": 2},
        2,
    ),
    "pattern": (
        {"pattern": r"GET (?P<path>\S+) \S+ 5", "key": "path"},
        LOG,
        [("/a", 2), ("/b", 1)],
        {"accepted": 3, "unmatched": 1},
        3,
    ),
    "records": (
        {"records": "page.rows", "key": "who.ip", "delta": "n*each", "prefix6": 32},
        '{"page": {"rows": [{"who": {"ip": "2001:db8::1"}, "n": 4, "each": 1.5}]}}',
        [("2001:db8::/32", 6)],
        {"accepted": 1},
        1,
    ),
    "unquoted": (
        {"quote": "none", "keep_empty": "true", "key": "size"},
        'size,part\n"5,a\n"5,b\n,c\n',
        [('"5', 2), ("", 1)],
        {"accepted": 3},
        3,
    ),
    "words": (
        {"delimiter": "whitespace", "key": 2, "delta": 1},
        "  12 a\n   3 b\n",
        [("a", 12), ("b", 3)],
        {"accepted": 2},
        2,
    ),
    "debezium": (
        {"format": "debezium", "key": "item", "delta": "n"},
        '{"op": "u", "before": {"item": "a", "n": 2}, "after": {"item": "b", "n": 3}}\n',
        [("b", 3), ("a", -2)],
        {"accepted": 2},
        2,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_every_option_works_on_every_route(http, create, case):
    parameters, body, expected, answer, rows = CASES[case]
    for route in "updates", "stream":
        path = create(key_type="text")
        assert ok(http.post(f"{path}/{route}", params=parameters, content=body)) == answer
        assert totals(http.get(f"{path}/top")) == expected
    assert len(ok(http.post("/v1/preview", params=parameters, content=body))["rows"]) == rows


@pytest.mark.parametrize("route", ["updates", "stream"])
def test_warnings_are_in_the_answer_and_bad_options_are_refused(http, create, route):
    url = f"{create(decimals=1)}/{route}"
    (warning,) = ok(http.post(url, json={"key": 7, "delta": 0.01}))["warnings"]
    assert warning.startswith("1 delta was rounded to 0")
    for name, value in ("where", "status"), ("pattern", "("), ("prefix", 33), ("prefix", 8):
        problem = refusal(http.post(url, params={name: value}, content="7\n"), 422)
        assert f"?{name}=" in problem["detail"]
