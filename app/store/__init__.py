"""Sketches in Redis: per shard, a checkpoint of the counters and a log of the batches since.

docs/internals/storage.md gives the layout. These names load on first use, so that the
process that only supervises the workers and the bundled Valkey does not load numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from app.store.config import StoreConfig
    from app.store.redis.url import check_url
    from app.store.store import Store
    from app.store.values import Description, Idempotency, Move, Receipt, SketchHealth, Spec, Ticket

__all__ = [
    "Description",
    "Idempotency",
    "Move",
    "Receipt",
    "SketchHealth",
    "Spec",
    "Store",
    "StoreConfig",
    "Ticket",
    "check_url",
]

_HOMES = {"StoreConfig": "config", "check_url": "redis.url", "Store": "store"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'app.store' has no attribute {name!r}")
        return getattr(import_module(f"app.store.{_HOMES.get(name, 'values')}"), name)
