"""Run both examples."""

import runpy
from pathlib import Path

for name in ("corn.py", "poverty.py"):
    runpy.run_path(str(Path(__file__).with_name(name)))
    print()
