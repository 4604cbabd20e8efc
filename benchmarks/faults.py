"""Long fault runs. They measure no speed: each ends bit-equal to a local sketch, or fails."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.report import hardware, publish, table
from tests.support.faults import Deployment, FaultRun
from tests.support.writers import Outcome

# Each round inflicts five faults.
ROUNDS: dict[Deployment, int] = {"embedded": 16, "server": 24, "cluster": 5}
TITLES = {"embedded": "Embedded", "server": "One Redis", "cluster": "Cluster"}
FAULTS = {
    "kill_worker": "`kill -9` of a worker",
    "kill_service": "`kill -9` of the service's parent",
    "kill_everything": "`kill -9` of parent, workers and Redis",
    "kill_redis": "`kill -9` of Redis",
    "cut_client_reply": "Reply to a client lost after the write",
    "cut_redis_reply": "Reply from Redis lost after the write",
    "migrate_slot": "A shard's slot migrated",
    "fail_over": "`kill -9` of a primary, and failover",
}
TOTALS = {
    "kills_in_checkpoints": "Kills sent as a checkpoint began",
    "requests": "Requests answered",
    "updates": "Updates acknowledged",
    "retries": "Retries",
    "replays": "Retries that found their write had landed",
}


def report(outcomes: dict[Deployment, Outcome], seed: int) -> str:
    runs = outcomes.values()
    rows = [[words, *(run.faults[name] or "" for run in runs)] for name, words in FAULTS.items()]
    rows.append(["**Faults**", *(f"**{run.faults.total()}**" for run in runs)])
    rows += [[words, *(f"{getattr(run, n):,}" for run in runs)] for n, words in TOTALS.items()]
    method = (
        f"`python -m benchmarks.faults --seed {seed}` on {hardware()}. Four writers that retry "
        "send batches, merges and queries to two workers, for a plain and a windowed sketch of "
        "three shards each. The cluster has three primaries with a replica each, and "
        "`--wait-replicas 1`. Every run ended with both snapshots bit-equal to local sketches of "
        "the acknowledged requests, before and after a final restart."
    )
    return table(["", *(TITLES[name] for name in outcomes)], rows) + "\n\n" + method


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run that is only printed")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    outcomes = {}
    for deployment, rounds in ROUNDS.items():
        with tempfile.TemporaryDirectory() as folder:
            run = FaultRun(Path(folder), deployment, options.seed)
            outcomes[deployment] = run.run(1 if options.quick else rounds)
    publish("reference/durability.md", "faults", report(outcomes, options.seed), options.quick)


if __name__ == "__main__":
    main()
