"""Faults that end or stop a process."""

import os
import signal

from tests.support.faults.deployments import Bundled, Deployment, OneRedis
from tests.support.service import PATIENCE, eventually, is_running


def kill_worker(deployment: Deployment) -> None:
    """`kill -9` of a worker"""
    _signal_worker(deployment, signal.SIGKILL)


def hang_worker(deployment: Deployment) -> None:
    """A worker that hangs until it is replaced"""
    pid = _signal_worker(deployment, signal.SIGSTOP)
    eventually(lambda: not is_running(pid))


def kill_service(deployment: Deployment) -> None:
    """`kill -9` of the service's parent"""
    deployment.aim()
    deployment.service.kill()
    deployment.service.start()


def kill_everything(deployment: Bundled) -> None:
    """`kill -9` of parent, workers and Redis"""
    service = deployment.service
    children = [*service.worker_pids(), service.redis_pid()]
    deployment.aim()
    os.kill(service.pid, signal.SIGSTOP)  # So that it replaces none of them.
    for pid in children:
        os.kill(pid, signal.SIGKILL)
    service.kill()
    service.start()


def terminate_everything(deployment: Bundled) -> None:
    """SIGTERM to parent, workers and Redis at once"""
    service = deployment.service
    pids = [service.redis_pid(), service.pid, *service.worker_pids()]
    deployment.aim()
    for pid in pids:
        os.kill(pid, signal.SIGTERM)
    assert service.process.wait(PATIENCE) == 0
    service.start()


def kill_redis(deployment: Bundled | OneRedis) -> None:
    """`kill -9` of Redis"""
    if isinstance(deployment, Bundled):
        pid = deployment.service.redis_pid()
        deployment.aim()
        os.kill(pid, signal.SIGKILL)
    else:
        deployment.aim()
        deployment.redis.kill()
        deployment.redis.start()


def _signal_worker(deployment: Deployment, number: signal.Signals) -> int:
    pid = int(deployment.rng.choice(eventually(deployment.service.worker_pids)))
    deployment.aim()
    os.kill(pid, number)
    return pid
