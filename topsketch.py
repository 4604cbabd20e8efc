"""Starts the `topsketch` command. The library is the package `sketch`.

`app` and `sketch` are common names, and many images put a package of their own called `app` on
PYTHONPATH. The command's processes therefore take both from the folder that holds this file.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path


class _PackagesBeside:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in ("app", "sketch"):
            return None
        return PathFinder.find_spec(name, [str(Path(__file__).parent)])


def main(module: str = "app.cli") -> None:
    """Call the `main` of one of our modules."""
    sys.meta_path.insert(0, _PackagesBeside())
    import_module(module).main()


if __name__ == "__main__":
    main()
