"""Everything the store raises. The library's own errors pass through it unchanged."""


class StoreError(Exception):
    """The root of the tree."""


class UnknownSketchError(StoreError):
    """No sketch has this name."""


class ConflictError(StoreError):
    """The name belongs to a sketch with other settings."""


class IdempotencyError(StoreError):
    """The idempotency key was already used for another request."""


class InvalidNameError(StoreError):
    """No sketch can have this name."""


class LimitError(StoreError):
    """The sketch would be too large, or one too many."""


class BacklogError(StoreError):
    """Writes are arriving too fast. Nothing was written; the same request can succeed later."""


class UnavailableError(StoreError):
    """Redis cannot serve now. If `uncertain`, a write may have landed all the same."""

    def __init__(self, cause: str, *, uncertain: bool = False) -> None:
        mend = "; the write may have landed, so retry it with the same Idempotency-Key"
        super().__init__(f"{cause}{mend if uncertain else ''}.")
        self.cause = cause
        self.uncertain = uncertain


class DamagedError(StoreError):
    """What Redis holds is no longer what was acknowledged."""
