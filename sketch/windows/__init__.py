"""Sketches over time. A range is an exact sum of panes, and a change an exact difference."""

from sketch.windows.answers import Change, PaneEstimate
from sketch.windows.span import Span
from sketch.windows.window import Window
from sketch.windows.windowed import AnySketch, WindowedSketch, inside, load

__all__ = [
    "AnySketch",
    "Change",
    "PaneEstimate",
    "Span",
    "Window",
    "WindowedSketch",
    "inside",
    "load",
]
