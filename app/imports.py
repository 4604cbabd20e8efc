"""Keeping a process of ours from importing large packages that it has no use for."""

import sys

_OPTIONAL = "pandas", "scipy", "cffi"


class _Refusal:
    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in _OPTIONAL:
            raise ModuleNotFoundError(f"topsketch does without {name}", name=name)


def skip_optional_packages() -> None:
    """PyArrow and numba import these if they are installed, which can take half a second."""
    sys.meta_path.insert(0, _Refusal())
