"""Where pickles of version 1 look for `Plan`."""

from sketch.matrices.planning import Plan

__all__ = ["Plan"]
