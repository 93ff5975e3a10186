"""`python -m irl_lightning` is the `irl-lightning` command."""

import sys

from irl_lightning.cli import main

if __name__ == "__main__":
    sys.exit(main())
