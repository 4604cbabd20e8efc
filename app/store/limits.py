"""How large sketches may be, and how many."""

from app.store.config import MIB, StoreConfig
from app.store.errors import LimitError
from app.store.values import Spec
from sketch.bytesize import format_size
from sketch.matrices import planning


def check_size(spec: Spec, config: StoreConfig) -> None:
    size = planning.plan(spec.settings).nbytes
    if size > config.max_sketch_bytes:
        raise LimitError(
            f"the sketch needs {format_size(size)}, and the limit is "
            f"{format_size(config.max_sketch_bytes)}; "
            "lower k, set memory, or raise TOPSKETCH_MAX_SKETCH_BYTES."
        )
    if spec.window and size * spec.window.keep > config.max_window_bytes:
        raise LimitError(
            f"{spec.window.keep} busy panes need {format_size(size * spec.window.keep)}, and "
            f"the limit is {format_size(config.max_window_bytes)}; "
            "keep fewer panes, set memory, or raise TOPSKETCH_MAX_WINDOW_BYTES."
        )


def too_many_sketches(config: StoreConfig) -> LimitError:
    return LimitError(
        f"the limit of {config.max_sketches} sketches is reached; "
        "delete one, or raise TOPSKETCH_MAX_SKETCHES."
    )


def largest_pane(spec: Spec) -> int:
    """No saved pane, or plain sketch, is larger: a number takes at most 10 bytes there."""
    names = spec.settings.name_memory if spec.settings.key_type == "text" else 0
    return 2 * planning.plan(spec.settings).nbytes + 4 * names + MIB


def largest_snapshot(spec: Spec, config: StoreConfig) -> int:
    pane = largest_pane(spec)
    return max(pane, min(pane * spec.window.keep, config.max_window_bytes)) if spec.window else pane
