"""How large sketches may be, and how many."""

from typing import NamedTuple, Self

from app.store.config import MIB, StoreConfig
from app.store.errors import LimitError
from app.store.values import Spec
from sketch import parts
from sketch.arrays import INT64_MAX
from sketch.bytesize import format_size
from sketch.matrices import planning
from sketch.windows import AnySketch, inside

# Lua has only doubles. Counted in units of this, every 64-bit magnitude is exact in one.
BOUND_UNIT = 2**11
_PANE_HEADER_BYTES = 1024  # Each pane of a grouped window is a snapshot, with the settings.


class Usage(NamedTuple):
    """What a shard uses of its two capacities, or the most that a write adds to that.

    `peak` is a bound on the counters, which have 64 bits. `size` is that of the groups, if there
    are any, which have `group_memory`.
    """

    peak: int
    size: int

    @classmethod
    def of(cls, sketch: AnySketch) -> Self:
        return cls(inside(sketch).peak(), parts.size(sketch))

    def bound(self, spec: Spec) -> int:
        """Both as the one number that a shard's head keeps: the fuller, on the counters' scale.

        A sum of such numbers is no less than that of the summed usages. So while the head's sum is
        within a shard's share of the scale, neither capacity can have been exceeded.
        """
        scaled_size = -(-self.size * INT64_MAX // spec.settings.group_memory)
        return -(-min(max(self.peak, scaled_size), INT64_MAX) // BOUND_UNIT)


def check_spec(spec: Spec, config: StoreConfig) -> None:
    """Refuse a sketch that could grow larger than this service allows."""
    size = planning.plan(spec.settings).nbytes
    if size > config.max_sketch_bytes:
        raise LimitError(
            f"the sketch needs {format_size(size)}, and the limit is "
            f"{format_size(config.max_sketch_bytes)}; "
            "lower k, set memory, or raise TOPSKETCH_MAX_SKETCH_BYTES."
        )
    if spec.settings.grouped and spec.settings.group_memory > config.max_group_memory:
        raise LimitError(
            f"group_memory is {format_size(spec.settings.group_memory)}, and the limit is "
            f"{format_size(config.max_group_memory)}; "
            "lower it, or raise TOPSKETCH_MAX_GROUP_MEMORY."
        )
    panes = spec.window.tiers.pane_count if spec.window and not spec.settings.grouped else 0
    if size * panes > config.max_window_bytes:
        raise LimitError(
            f"{panes} busy panes need {format_size(size * panes)}, and "
            f"the limit is {format_size(config.max_window_bytes)}; "
            "keep fewer panes, set memory, or raise TOPSKETCH_MAX_WINDOW_BYTES."
        )


def too_many_sketches(config: StoreConfig) -> LimitError:
    return LimitError(
        f"the limit of {config.max_sketches} sketches is reached; "
        "delete one, or raise TOPSKETCH_MAX_SKETCHES."
    )


def largest_groups(spec: Spec) -> int:
    """The most memory that is spent on reading the groups of a snapshot or a back-up.

    It leaves room for the difference of two full sketches, and for a rough measure of their size.
    """
    return 4 * spec.settings.group_memory + planning.plan(spec.settings).nbytes + MIB


def largest_pane(spec: Spec) -> int:
    """No saved pane, or sketch, is larger: a number takes at most 10 bytes there."""
    if spec.settings.grouped:
        return 2 * spec.settings.group_memory + MIB
    names = spec.settings.name_memory if spec.settings.key_type == "text" else 0
    return 2 * planning.plan(spec.settings).nbytes + 4 * names + MIB


def largest_snapshot(spec: Spec, config: StoreConfig) -> int:
    pane = largest_pane(spec)
    if spec.window is None:
        return pane
    count = spec.window.tiers.pane_count
    if spec.settings.grouped:
        return pane + _PANE_HEADER_BYTES * count
    return max(pane, min(pane * count, config.max_window_bytes))
