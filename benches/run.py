#!/usr/bin/env python3
"""Measures evenkeel beside HAProxy, nginx and Envoy. docs/performance.md describes the method."""

import argparse
import math
import os
import resource
import sys
import time
import traceback
from pathlib import Path

import network
import report
import results
import table
import tools
from bench import Bench
from figure import NAMES, NEWER
from process import BOTH_CORES, LOAD_CORE, Failure, require, run_script
from rows import ROWS


def some_of(choices):
    def names(text):
        for name in text.split(","):
            if name not in choices:
                raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(choices)}")
        return text.split(",")

    return names


def positive(kind):
    def number(text):
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError("must be above 0")
        return kind(text)

    return number


def parse():
    rows = [row.name for row in ROWS]
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"rows: {', '.join(rows)}")
    add, mode = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    mode("--rows", type=some_of(rows), default=rows, metavar="A,B", help="rows to run (default: all)")
    mode("--hold", choices=rows, metavar="ROW", help="keep evenkeel under a row's load and print its pid; saves nothing")
    mode("--report", action="store_true", help="run nothing; write the saved results to docs/performance.md")
    add("--programs", type=some_of(list(NAMES)), metavar="A,B", help=f"any of {', '.join(NAMES)} (default: all)")
    add("--rounds", type=positive(int), metavar="N", help="rounds of each row (default: the row's own)")
    add("--seconds", type=positive(float), metavar="S", help="length of a round (default: 0.5, or 30 with --hold)")
    add("--binary", type=Path, default=tools.ROOT / "target/release/evenkeel", metavar="PATH", help="evenkeel to run")
    options = parser.parse_args()
    options.binary = options.binary.resolve()
    options.programs = options.programs or (["evenkeel"] if options.hold else list(NAMES))
    options.seconds = options.seconds or (30 if options.hold else 0.5)
    if options.hold:
        options.rows, options.rounds = [options.hold], options.rounds or 1
    return options


def run_row(row, options, setting):
    result, began = results.Result(row.name, row.section, setting), time.monotonic()
    print(f"{row.name} ...", file=sys.stderr)
    bench = Bench(row, options)
    try:
        with bench:
            result.figures = row.run(bench)
    except Exception as error:  # Whatever breaks one row must not lose the others.
        result.error = str(error) if isinstance(error, Failure) else traceback.format_exc()
        print(f"{row.name} FAILED: {result.error}\nIts files are in {bench.folder}", file=sys.stderr)
    if not options.hold:
        result.save()
    verdicts = ", ".join(figure.verdict() for figure in result.figures) or "FAILED"
    print(f"{row.name}: {verdicts} ({time.monotonic() - began:.0f} s)", file=sys.stderr)
    return result


def main():
    options = parse()
    if options.report:
        report.write([results.load(row) for row in ROWS])
        return
    rows = [row for row in ROWS if row.name in options.rows and set(row.programs) & set(options.programs)]
    require(rows, "none of these programs takes part in these rows")
    require(len(BOTH_CORES) == 2, "the benchmark needs two cores")
    built = "evenkeel" not in options.programs or options.binary.exists()
    require(built, f"{options.binary} is missing: run `make build`")
    programs = [name for name in options.programs if any(name in row.programs for row in rows)]
    tools.prepare(programs, with_newer=bool(set(NEWER) & set(programs)) or "h3" in options.rows)
    setting = tools.describe(programs, options.binary)

    _, descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))
    network.gain_privilege()
    os.sched_setaffinity(0, LOAD_CORE)
    done = [run_row(row, options, setting) for row in rows]

    tables = filter(None, (table.render(section, done) for section in table.SECTIONS))
    print("", *tables, table.setting(done), sep="\n\n")
    failed = [result.row for result in done if result.error]
    require(not failed, f"these rows failed: {', '.join(failed)}")


if __name__ == "__main__":
    run_script(main)
