"""The released commit, installed from git."""

import shutil
import sys

import pytest

from bridge.sandbox import maven
from tests.support import needs
from tests.support.world import ROOT, run

RELEASE = "f5c0592"


@pytest.fixture(scope="session")
async def released():
    """The release's Python. Its environment is made once, and kept in the cache."""
    history = shutil.which("git") and await run("git", "-C", ROOT, "rev-parse", f"{RELEASE}^{{commit}}")
    if not history or history.code:
        needs.lacking(f"there is no git history here to install the release, {RELEASE}, from")
    home = maven.cache() / f"release-{RELEASE}-{sys.implementation.cache_tag}"
    python = home / "bin" / "python"
    if not (home / "installed").exists():
        source = f"git+{ROOT.as_uri()}@{history.out.strip()}"
        for command in (
            [sys.executable, "-m", "venv", "--clear", home],
            [python, "-m", "pip", "install", source],
        ):
            ran = await run(*command, timeout=500)
            assert ran.code == 0, ran.err
        (home / "installed").touch()
    isolated = [str(python), "-I"]  # or it would import today's code from the working directory
    assert (await run(*isolated, "-c", "import bridge; print(bridge.__file__)")).out.startswith(str(home))
    return isolated
