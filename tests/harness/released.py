"""The last released code, from this repository's history."""

import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

COMMIT = "dd2a838"
ROOT = Path(__file__).parents[2]


def install():
    """Installs it once, with the libraries that it asks for. Returns its environment."""
    target = ROOT / "build" / f"released-{COMMIT}-{sys.implementation.cache_tag}"
    if not target.exists():
        target.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            archive = subprocess.check_output(("git", "-C", ROOT, "archive", COMMIT))
            subprocess.run(("tar", "-x", "-C", folder), input=archive, check=True)
            pip = (sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--target")
            subprocess.run(
                (*pip, f"{folder}/site", f"{folder}[redis]"), check=True, capture_output=True
            )
            with suppress(OSError):  # another process has finished first
                Path(folder, "site").rename(target)
    return {"PYTHONPATH": str(target), "PYTHONSAFEPATH": "1"}
