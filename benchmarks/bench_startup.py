"""Whole commands, each in a new process."""

import subprocess
import sys
from functools import partial

from benchmarks.harness import Row, steady


def run(quick):
    cases = [("--help", 0.5), ("estimate --help", 0.5), ("estimate", 5)]
    for arguments, target in cases[: 1 if quick else None]:
        command = [sys.executable, "-m", "jaxqse", *arguments.split()]
        seconds = steady(partial(subprocess.run, command, check=True, capture_output=True))
        yield Row(f"jaxqse {arguments}", seconds, target_seconds=target)
