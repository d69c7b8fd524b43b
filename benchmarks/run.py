"""Run the benchmark suite, or any part of it.

    python benchmarks/run.py --list
    python benchmarks/run.py 'race/*' 'paper/identify/msd/*'

Each case runs in a fresh process, so its time includes compilation. Results go to
benchmarks/results/suite.json as they come, and cases that are there already are passed over, so
an interrupted run resumes. `python benchmarks/tables.py` then writes the tables of the docs.
"""

import argparse
import datetime
import fnmatch
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RESULTS = Path(__file__).parent / "results" / "suite.json"


def all_cases() -> dict:
    import against_jax_sysid
    import continuous
    import defaults
    import large
    import paper
    import priors
    import race_mirror
    import trained
    import uncertainty

    modules = defaults, against_jax_sysid, race_mirror, trained, paper, continuous, large
    modules += priors, uncertainty
    return {name: case for module in modules for name, case in module.CASES.items()}


def read(path: Path = RESULTS) -> dict:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write(path: Path, name: str, entry: dict) -> None:
    """Add a result to a file that has one on each line."""
    entries = sorted((read(path) | {name: entry}).items())
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries)
    (temporary := path.with_suffix(f".{os.getpid()}")).write_text(
        "{\n" + ",\n".join(lines) + "\n}\n"
    )
    temporary.replace(path)


def environment() -> dict:
    packages = ("lfrzoo", "jax", "equinox", "optax", "optimistix", "numpy")
    versions = {name: importlib.metadata.version(name) for name in packages}
    machine = {"cores": os.cpu_count(), "machine": platform.machine()}
    return (
        {"date": str(datetime.date.today()), "python": platform.python_version()}
        | versions
        | machine
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", default=["*"], help="which cases (default: all)")
    parser.add_argument("--list", action="store_true", help="only list them")
    parser.add_argument("--again", action="store_true", help="also run those that have a result")
    parser.add_argument("--results", type=Path, default=RESULTS, help="the file of results")
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    args, cases = parser.parse_args(), all_cases()
    if args.child:
        args.child.write_text(json.dumps(cases[args.patterns[0]]()))
        return 0
    matches = [fnmatch.filter(cases, pattern) for pattern in args.patterns]
    if not all(matches):
        parser.error(f"no case matches {args.patterns[matches.index([])]!r}; see --list")
    failed = 0
    for name in dict.fromkeys(name for match in matches for name in match):
        done = name in read(args.results)
        if args.list or (done and not args.again):
            print(name, "(done)" if done else "")
            continue
        with tempfile.TemporaryDirectory() as folder:
            out, began = Path(folder) / "out.json", time.perf_counter()
            if subprocess.run([sys.executable, __file__, name, "--child", out]).returncode:
                print(name, "failed", file=sys.stderr)
                failed += 1
                continue
            entry = json.loads(out.read_text())
        print(name, entry, flush=True)
        entry |= {"process_seconds": time.perf_counter() - began, "environment": environment()}
        write(args.results, name, entry)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
