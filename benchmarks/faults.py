"""Long fault runs. They measure no speed: each ends bit-equal to a local sketch, or fails."""

import shutil
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.report import argument_parser, publish
from tests.support.faults import backups, callers, clocks, failovers, network, processes
from tests.support.faults.deployments import (
    Bundled,
    Cluster,
    Deployment,
    HostName,
    OneRedis,
    ThreeServices,
    WithSentinel,
)
from tests.support.faults.ledger import Outcome
from tests.support.faults.run import Fault, run

DEPLOYMENTS = [Bundled, OneRedis, ThreeServices, HostName, WithSentinel, Cluster]
# How often each fault strikes each deployment. Those that start a Python process cost the most.
PLAN: dict[Fault, list[int]] = {
    processes.kill_worker: [10, 8, 3, 3, 3, 3],
    processes.hang_worker: [2, 2, 0, 1, 0, 1],
    processes.kill_service: [3, 2, 0, 1, 1, 1],
    processes.kill_everything: [5, 0, 0, 0, 0, 0],
    processes.terminate_everything: [5, 0, 0, 0, 0, 0],
    processes.kill_redis: [30, 45, 15, 0, 0, 0],
    failovers.move_host_name: [0, 0, 0, 70, 0, 0],
    failovers.order_failover: [0, 0, 0, 0, 20, 0],
    failovers.kill_primary: [0, 0, 0, 0, 20, 25],
    failovers.migrate_slot: [0, 0, 0, 0, 0, 40],
    network.cut_client_reply: [25, 30, 20, 30, 30, 30],
    network.cut_redis_reply: [0, 65, 25, 0, 0, 0],
    network.strand_pool: [0, 30, 0, 0, 0, 0],
    network.leave: [20, 20, 0, 20, 20, 20],
    network.understate_length: [50, 0, 0, 0, 0, 0],
    network.send_bad_chunk: [40, 0, 0, 0, 0, 0],
    clocks.write_by_fast_clock: [0, 0, 30, 0, 0, 0],
    clocks.step_redis_clock: [0, 0, 25, 0, 0, 0],
    clocks.outwait_neighbour: [0, 0, 30, 0, 0, 0],
    clocks.outwait_key: [0, 0, 30, 0, 0, 0],
    callers.fork_client: [0, 0, 0, 4, 2, 0],
    callers.retry_delete: [10, 10, 0, 20, 10, 10],
    callers.interrupt_send: [0, 0, 5, 0, 0, 0],
    backups.restore_backup: [0, 2, 0, 2, 3, 3],
    backups.abandon_restore: [0, 0, 0, 5, 0, 5],
}


def report(runs: list[Outcome], seed: int) -> str:
    def total(field: str) -> str:
        return f"{sum(getattr(run, field) for run in runs):,}"

    faults = sum((run.faults for run in runs), Counter[str]())
    return (
        f"With seed {seed}, {faults.total():,} faults of {len(faults)} kinds struck, "
        f"{total('kills_in_checkpoints')} of them as a checkpoint began. The service acknowledged "
        f"{total('updates')} updates in {total('requests')} requests, and lost or repeated none. "
        f"Of {total('retries')} retries, {total('replays')} found that their write had landed."
    )


def suffer(kind: type[Deployment], seed: int, quick: bool) -> Outcome:
    column = DEPLOYMENTS.index(kind)
    faults = {fault: counts[column] for fault, counts in PLAN.items()}
    if quick:  # Each fault once, where it is commonest.
        faults = {fault: int(n.index(max(n)) == column) for fault, n in PLAN.items()}
    folder, start = Path(tempfile.mkdtemp(prefix="faults-")), time.monotonic()
    try:
        outcome = run(kind, faults, folder, seed)
    except Exception as error:
        # Some errors cannot be unpickled. The pool would then kill the other runs, and leave
        # their servers running.
        print(failure := f"{kind.__doc__} failed with {error!r}; see {folder}", flush=True)
        raise RuntimeError(failure) from error
    shutil.rmtree(folder)
    print(f"{kind.__doc__}: bit-equal after {time.monotonic() - start:.0f} s", flush=True)
    return outcome


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    # Side by side, because a deployment spends most of its time waiting to recover.
    with ProcessPoolExecutor(len(DEPLOYMENTS)) as pool:
        runs = [pool.submit(suffer, kind, options.seed, options.quick) for kind in DEPLOYMENTS]
    text = report([run.result() for run in runs], options.seed)
    publish("faults", text, options.quick)


if __name__ == "__main__":
    main()
