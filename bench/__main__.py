"""Measure speed and memory beside the peers, and print a Markdown table.

Times are warm medians, from a data frame to the result. R's start-up and file reading are left
out. A time is reported once the two answers agree. The exit status is 1 if a workload fails or
its answers differ; a missed target does not change it.
"""

import argparse
import os
import platform
import sys
import traceback

import fastsandwich as fs
from bench.measure import Row, Unavailable
from bench.workloads import workloads


def show(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--only", default="", help="run the workloads whose name has this text")
    parser.add_argument("--scale", type=float, default=1, help="shrink the sizes, as with 0.01")
    options = parser.parse_args()
    chosen = [pair for pair in workloads(options.scale) if options.only.lower() in pair[0].lower()]
    if not chosen:
        parser.error(f"no workload has {options.only!r} in its name")

    print(f"fastsandwich {fs.__version__}, Python {platform.python_version()}, ", end="")
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores\n")
    if options.scale != 1:
        print("The targets are set for the full sizes, not for these.\n")
    show("Work; peer", "fastsandwich", "Peer", "Ratio", "Target", "Result")
    show(*["---"] * 6)
    status = 0
    for name, measure in chosen:
        try:
            row = measure()
        except Unavailable as reason:
            row = Row("", result=f"skipped: {reason}")
        except Exception as error:  # One failure should not cost the remaining rows.
            traceback.print_exc()
            differ = isinstance(error, AssertionError)
            row, status = Row("", result="the answers differ" if differ else "failed"), 1
        show(name, *row)
    return status


if __name__ == "__main__":
    sys.exit(main())
