"""The training entry point for launchers that want a script. It is the same as ``vtv train``."""

import sys

from vtv_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
