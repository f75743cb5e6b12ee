"""Run a script on the real CuPy without a GPU: python tests/gpu/emulate.py SCRIPT [ARGUMENTS]

`-m MODULE` may take the script's place. This needs Linux, g++ and the gpu-proof extra.
"""

import runpy
import sys
from pathlib import Path

sys.path[0] = str(Path(__file__).resolve().parents[1])

from gpu import emulator  # noqa: E402


def main():
    is_module = sys.argv[1:2] == ["-m"]
    sys.argv = sys.argv[1 + is_module :]
    if not sys.argv or sys.argv[0].startswith("-"):
        sys.exit(__doc__)
    emulator.install()
    try:
        if is_module:
            runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
        else:
            sys.path.insert(0, str(Path(sys.argv[0]).resolve().parent))
            runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as ending:
        if ending.code:
            raise
    emulator.faults.raise_unexpected()


if __name__ == "__main__":
    main()
