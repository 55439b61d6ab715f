"""Programs from a newer Debian suite, unpacked beside the system's with libraries of their own."""

import platform
import sys
from pathlib import Path

from process import run

SUITE = "forky"
PACKAGES = "haproxy", "nginx", "libnginx-mod-stream", "libcurl4t64"
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
FOLDER = Path(__file__).resolve().parent.parent / "target/bench" / SUITE
ROOT = FOLDER / "root"
LIBRARIES = ROOT / f"usr/lib/{platform.machine()}-linux-gnu"


def unpack() -> None:
    """apt gets an empty database, so it fetches every library too and installs nothing."""
    done = FOLDER / "unpacked"
    if done.exists():
        return
    print(f"unpacking {', '.join(PACKAGES)} from Debian {SUITE}", file=sys.stderr)
    for part in "lists/partial", "cache/archives/partial":
        (FOLDER / part).mkdir(parents=True, exist_ok=True)
    mirrors = run("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)").split()
    mirror = next(address for address in mirrors if "security" not in address)
    (FOLDER / "sources.list").write_text(f"deb [signed-by={KEYRING}] {mirror} {SUITE} main\n")
    (FOLDER / "status").touch()
    places = {
        "Etc::sourcelist": "sources.list",
        "Etc::sourceparts": "none",
        "State::lists": "lists",
        "State::status": "status",
        "Cache": "cache",
    }
    apt = ["apt-get", *(f"--option=Dir::{key}={FOLDER / place}" for key, place in places.items())]
    run(*apt, "update")
    run(*apt, "install", "--yes", "--download-only", "--no-install-recommends", *PACKAGES)
    for package in (FOLDER / "cache/archives").glob("*.deb"):
        run("dpkg", "--extract", package, ROOT)
    done.touch()


def command(program: Path) -> list[Path | str]:
    """Runs a program on the newer suite's libraries."""
    return [next(LIBRARIES.glob("ld-linux-*")), "--library-path", LIBRARIES, program]
