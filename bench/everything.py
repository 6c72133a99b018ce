"""Every benchmark of the CPU in turn, for the figures in docs/performance.md.

python bench/everything.py
"""

import os
import subprocess
import sys
from pathlib import Path

SCRIPTS = [
    path
    for path in sorted(Path(__file__).parent.glob("*.py"))
    if path.stem not in ("everything", "device") and '"__main__"' in path.read_text(encoding="utf-8")
]
SLOW_THE_PEERS = "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"

if __name__ == "__main__":
    settings = {name: value for name, value in os.environ.items() if name not in SLOW_THE_PEERS}
    for script in SCRIPTS:
        print(f"\n## {script.name}\n", flush=True)
        subprocess.run([sys.executable, script], env=settings, check=True)
