"""Whether the Redis primaries can take writes, and whether they can be trusted to keep them."""

from app.store.errors import UnavailableError
from app.store.redis import scripts
from app.store.redis.keys import prefix
from app.store.redis.link import Link
from app.store.tasks import each


async def ping(link: Link) -> None:
    keys = [f"{prefix(slot)}:" for slot in await link.primary_slots()]
    try:
        await each([link.run(scripts.PROBE, [key], link.replicas, durable=True) for key in keys])
    except UnavailableError as error:
        raise UnavailableError(error.cause) from None  # A probe leaves no write in doubt.


async def warnings(link: Link, wait_replicas: int) -> list[str]:
    found: dict[str, None] = {}
    for slot in await link.primary_slots():
        # Managed servers often forbid CONFIG; INFO tells all but the fsync settings.
        info = (await link.ask(slot, "INFO") or b"").decode(errors="replace")
        facts = dict(line.split(":", 1) for line in info.splitlines() if ":" in line)
        for name in ("appendfsync", "no-appendfsync-on-rewrite"):
            if setting := await link.ask(slot, "CONFIG", "GET", name):
                facts[name] = setting[1].decode()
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
    elif facts.get("no-appendfsync-on-rewrite") == "yes":
        risks.append(
            "A crash of Redis while it saves can lose updates: "
            "no-appendfsync-on-rewrite is yes; set it to no."
        )
    # A failover may promote any replica, so each must have every acknowledged update.
    if (replicas := int(facts.get("connected_slaves", 0))) > wait_replicas:
        risks.append(
            f"A Redis failover can lose updates: --wait-replicas is {wait_replicas}; "
            f"set it to {replicas}, the number of replicas."
        )
    return risks
