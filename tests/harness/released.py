"""Released code, from this repository's history."""

import fcntl
import subprocess
import sys
import tempfile
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

COMMITS = {"0.1.0": "dd2a838", "0.2.0": "d156859", "0.3.0": "5b41eb8"}
LAST = "0.3.0"
ROOT = Path(__file__).parents[2]


def install(version=LAST):
    """Installs it once, with those of its libraries that we lack. Returns its environment."""
    commit = COMMITS[version]
    target = ROOT / "build" / f"released-{commit}-{sys.implementation.cache_tag}"
    target.parent.mkdir(exist_ok=True)
    with Path(f"{target}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run in several processes
        if not target.exists():
            _build(commit, target)
    return {"PYTHONPATH": str(target), "PYTHONSAFEPATH": "1"}


def _build(commit, target):
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        archive = subprocess.check_output(("git", "-C", ROOT, "archive", commit))
        subprocess.run(("tar", "-x", "-C", folder), input=archive, check=True)
        project = tomllib.loads(Path(folder, "pyproject.toml").read_text())["project"]
        wanted = map(
            Requirement, project["dependencies"] + project["optional-dependencies"]["redis"]
        )
        lacking = [str(each) for each in wanted if not _is_met(each)]
        pip = (sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--target")
        for words in (("--no-deps", "--no-build-isolation", folder), lacking):
            if words:
                subprocess.run((*pip, f"{folder}/site", *words), check=True, capture_output=True)
        Path(folder, "site").rename(target)


def _is_met(requirement):
    try:
        return metadata.version(requirement.name) in requirement.specifier
    except metadata.PackageNotFoundError:
        return False
