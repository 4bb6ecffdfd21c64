"""``python -m pymc_sae``: the same as the ``pymc-sae`` command."""

import sys

from pymc_sae.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
