"""Sketches in Redis: per shard, a checkpoint of the counters and a log of the batches since."""

from app.store.config import StoreConfig
from app.store.values import Description, Idempotency, Receipt, SketchHealth, Spec

__all__ = ["Description", "Idempotency", "Receipt", "SketchHealth", "Spec", "StoreConfig"]
