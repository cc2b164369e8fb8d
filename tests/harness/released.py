"""The last released code, from this repository's history."""

import subprocess
import sys
from pathlib import Path

COMMIT = "dd2a838"
ROOT = Path(__file__).parents[2]


def install(folder):
    """Installs it into a folder, with today's libraries. Returns the environment that runs it."""
    source, target = folder / "source", folder / "installed"
    source.mkdir(parents=True)
    archive = subprocess.check_output(("git", "-C", ROOT, "archive", COMMIT))
    subprocess.run(("tar", "-x", "-C", source), input=archive, check=True)
    pip = (
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        target,
    )
    subprocess.run((*pip, source), check=True, capture_output=True)
    return {"PYTHONPATH": str(target), "PYTHONSAFEPATH": "1"}
