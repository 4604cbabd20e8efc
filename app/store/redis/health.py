"""Whether the Redis primaries can take writes, and whether they can be trusted to keep them."""

from app.store.errors import UnavailableError
from app.store.redis import scripts
from app.store.redis.keys import prefix
from app.store.redis.link import Link
from app.store.tasks import each


async def ping(link: Link) -> None:
    keys = [f"{prefix(slot)}:" for slot in await link.primary_slots()]
    try:
        await each([link.run(scripts.PROBE, [key], durable=True) for key in keys])
    except UnavailableError as error:
        raise UnavailableError(error.cause) from None  # A probe leaves no write in doubt.


async def warnings(link: Link, wait_replicas: int) -> list[str]:
    found: dict[str, None] = {}
    for slot in await link.primary_slots():
        # Managed servers often forbid CONFIG; INFO tells all but the fsync policy.
        info = (await link.ask(slot, "INFO") or b"").decode(errors="replace")
        facts = dict(line.split(":", 1) for line in info.splitlines() if ":" in line)
        if setting := await link.ask(slot, "CONFIG", "GET", "appendfsync"):
            facts["appendfsync"] = setting[1].decode()
        found |= dict.fromkeys(_risks(facts, wait_replicas))
    return list(found)


def _risks(facts: dict[str, str], wait_replicas: int) -> list[str]:
    risks = []
    # The volatile policies take only keys that expire, and no sketch needs one.
    if (policy := facts.get("maxmemory_policy", "")).startswith("allkeys"):
        risks.append(f"Redis may evict sketches: its maxmemory-policy is {policy}; set noeviction.")
    if facts.get("aof_enabled") == "0":
        risks.append("A restart of Redis can lose updates: appendonly is off; set it to yes.")
    elif "appendfsync" not in facts:
        risks.append("Redis does not show its settings; see that appendfsync is always.")
    elif facts["appendfsync"] != "always":
        risks.append(
            f"A crash of Redis can lose updates: appendfsync is {facts['appendfsync']}; set always."
        )
    if facts.get("connected_slaves", "0") != "0" and not wait_replicas:
        risks.append(
            "A Redis failover can lose updates: set --wait-replicas to await the replicas."
        )
    return risks
