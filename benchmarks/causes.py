"""How often `explain` and `prefix="any"` find what was planted in a generated web log.

The heuristics were developed on seeds below 100, so those are not used here.
"""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations

import pyarrow as pa

from benchmarks.report import argument_parser, publish, table
from sketch import Sketch
from tests.support.traffic import FIELDS, Incident, Site

FIRST_SEED = 1000
REQUESTS = 100_000
GROWTHS = 1, 1, 1.5, 0.7


def share(part: int, whole: int) -> str:
    return f"{part / whole:.1%} ({part} of {whole})"


def sketch_of(requests: pa.Table, seed: int, weighted: bool) -> Sketch:
    sketch = Sketch(fields=FIELDS, memory="4MiB", seed=seed)
    sketch.update(requests, requests["bytes"] if weighted else 1)
    return sketch


def explain_incidents(seed: int, weighted: bool) -> Counter[str]:
    """On one site: six answers with no incident, and one each with one, two and three causes.

    A cause is from 1% to 50% of the busier hour's ordinary traffic, and three in ten are falls.
    """
    site, tally = Site(seed), Counter[str]()
    random, later = site.random, round(REQUESTS * GROWTHS[seed % len(GROWTHS)])
    hours = [site.requests(count) for count in (REQUESTS, later, REQUESTS, later)]
    before, after, *others = (sketch_of(hour, seed, weighted) for hour in hours)
    for one, two in combinations([before, after, *others], 2):
        tally.update(quiet=1, alarms=bool(two.explain(one).causes))
    traffic = max(h["bytes"].to_numpy().sum() if weighted else len(h) for h in hours)
    for count in 1, 2, 3:
        sides, planted = [before.copy(), after.copy()], site.causes(count)
        for place, fields in enumerate(planted):
            # The first of three is at the very limit.
            size = 0.01 if (count, place) == (3, 0) else 0.01 * 50 ** random.random()
            requests = site.planted(Incident(fields, round(size * max(REQUESTS, later))))
            weights = requests["bytes"].to_numpy()
            deltas = (weights * (size * traffic / weights.sum())).round() if weighted else 1
            sides[random.random() >= 0.3].update(requests, deltas)
        found = [cause.fields for cause in sides[1].explain(sides[0]).causes]
        tally.update(planted=count, found=sum(fields in found for fields in planted))
        tally.update(answers=1, false=any(fields not in planted for fields in found))
    return tally


def find_subnets(seed: int) -> Counter[str]:
    """Three floods of 2% to 20% at once: two of IPv4, /10 to /32, and one of IPv6, /32 to /128."""
    site = Site(seed)
    random, sketch = site.random, Sketch(fields=FIELDS, memory="4MiB", seed=seed)
    planted = [site.subnet(int(length)) for length in random.integers(10, 33, 2)]
    planted.append(site.subnet(int(random.integers(32, 129)), 6))
    sketch.update(site.requests(REQUESTS))
    for subnet in planted:
        count = round(REQUESTS * 0.02 * 10 ** random.random())
        sketch.update(site.planted(Incident({"client": subnet}, count)))
    listed = {item.key for item in sketch.top(10, field="client", prefix="any")}
    return Counter(planted=len(planted), found=len(listed.intersection(planted)))


def main() -> None:
    quick = argument_parser(__doc__).parse_args().quick
    sites, weighted_sites = (2, 1) if quick else (20, 5)
    seeds = range(FIRST_SEED, FIRST_SEED + sites)
    with ProcessPoolExecutor() as pool:  # Nothing is timed, so every core can help.
        trials = (
            pool.map(partial(explain_incidents, weighted=False), seeds),
            pool.map(partial(explain_incidents, weighted=True), seeds[:weighted_sites]),
            pool.map(find_subnets, seeds),
        )
        counts, sizes, subnets = (sum(tallies, Counter[str]()) for tallies in trials)
    measures = [
        ("Causes found, with just the right fields and prefix length", "found", "planted", "≥ 95%"),
        ("Answers with a false cause", "false", "answers", "under 5%"),
        ("Answers with a cause, when nothing happened", "alarms", "quiet", "under 1%"),
    ]
    rows = [
        [what, *(share(tally[part], tally[whole]) for tally in (counts, sizes)), target]
        for what, part, whole, target in measures
    ]
    found = share(subnets["found"], subnets["planted"])
    rows.append(["Subnets in the top ten, at their exact length", found, "", "≥ 95%"])
    header = ["", "Counting requests", "Weighing bytes", "Target, for requests"]
    publish("causes", table(header, rows), quick)


if __name__ == "__main__":
    main()
