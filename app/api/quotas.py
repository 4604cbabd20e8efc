"""Limits on what the requests of one worker may hold together."""

from app.api.problems import Problem
from app.config import Config, variable


class Quota:
    """An amount that the requests of one worker share."""

    def __init__(self, config: Config, setting: str, what: str) -> None:
        self.limit: int = getattr(config, setting)
        self.refusal = f"this worker has too many {what}; retry, or raise {variable(setting)}."
        self.used = 0


class Loans:
    """What one request has taken of the quotas. It may exceed one alone, or it could never run."""

    def __init__(self) -> None:
        self._held: dict[Quota, int] = {}

    def take(self, quota: Quota, amount: int = 1) -> None:
        held = self._held.get(quota, 0)
        if quota.used + amount > quota.limit and quota.used > held:
            raise Problem(429, quota.refusal)
        quota.used += amount
        self._held[quota] = held + amount

    def give_back(self) -> bool:
        """Whether there was anything to give."""
        held, self._held = self._held, {}
        for quota, amount in held.items():
            quota.used -= amount
        return bool(held)
