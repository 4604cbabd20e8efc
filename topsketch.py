"""Starts the `topsketch` command. The library is the package `sketch`.

The code of the service and the command is the package `app`, a name that many projects use for
their own code. So a wheel installs it in a folder that is not on the import path, and only a
process that asks for it here can import it. In a checkout it is beside this file.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_HERE = Path(__file__).parent
_FOLDERS = [str(_HERE / "topsketch.private"), str(_HERE)]


class _OwnPackages:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return PathFinder.find_spec(name, _FOLDERS) if name in ("app", "sketch") else None


def expose_app() -> None:
    """From now on `app` and `sketch` are topsketch's in this process, whatever is on its path."""
    sys.meta_path.insert(0, _OwnPackages())


def main(module: str = "app.cli") -> None:
    """Call the `main` of one of our modules."""
    expose_app()
    import_module(module).main()


if __name__ == "__main__":
    main()
