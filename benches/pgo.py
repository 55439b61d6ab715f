#!/usr/bin/env python3
"""Builds target/pgo/evenkeel, optimised with a profile of the benchmark's loads."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from process import require, run, run_script
from tools import ROOT, SOURCE

WORK = ROOT / "target/pgo"
COUNTS, PROFILE = WORK / "counts", WORK / "evenkeel.profdata"
ROWS = (
    "http", "browser", "download", "upload", "chunked", "https", "h2", "tls-new",
    "tcp", "tcp-new", "bulk", "udp", "probe-tcp", "probe-http", "probe-syn",
)


def about_rustc(label):
    return re.search(rf"^{label}: ([\w-]+)", run("rustc", "-vV"), re.M)[1]


def find_profdata():
    """The tool must be of rustc's own LLVM version."""
    llvm, library = about_rustc("LLVM version"), Path(run("rustc", "--print", "target-libdir").strip())
    found = shutil.which("llvm-profdata", path=library.parent / "bin") or shutil.which(f"llvm-profdata-{llvm}")
    require(found, f"llvm-profdata is missing: run `rustup component add llvm-tools`, or install llvm-{llvm}")
    return found


def build(stage, flag):
    # Naming the target keeps the flag away from build scripts.
    host, flags = about_rustc("host"), [*os.environ.get("RUSTFLAGS", "").split(), flag]
    command = ["cargo", "build", "--locked", "--release", "--target", host, "--target-dir", WORK / stage]
    done = subprocess.run(command, cwd=ROOT, env={**os.environ, "CARGO_ENCODED_RUSTFLAGS": "\x1f".join(flags)})
    require(done.returncode == 0, f"the {stage} build failed")
    return WORK / stage / host / "release/evenkeel"


def train(binary):
    shutil.rmtree(COUNTS, ignore_errors=True)
    for row in ROWS:
        print(f"training on {row}", file=sys.stderr)
        run(sys.executable, SOURCE / "run.py", "--binary", binary, "--hold", row, "--seconds", 3)


def main():
    profdata = find_profdata()
    train(build("counting", f"-Cprofile-generate={COUNTS}"))
    run(profdata, "merge", "--output", PROFILE, COUNTS)
    shutil.copy(build("final", f"-Cprofile-use={PROFILE}"), WORK / "evenkeel")
    print(f"built {WORK / 'evenkeel'}", file=sys.stderr)


if __name__ == "__main__":
    run_script(main)
