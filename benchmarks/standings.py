"""The yardstick's results: how they are kept, and the Markdown tables that sum them up."""

import fnmatch
import json
from pathlib import Path
from statistics import median

from columns import COLUMNS

RESULTS = Path(__file__).parent / "results" / "yardstick.jsonl"
CLAIMS = ("drift", "feedback", "glitches", "delay")


def read(*paths: Path) -> list[dict]:
    texts = (path.read_text(encoding="utf-8") for path in paths if path.exists())
    return [json.loads(line) for text in texts for line in text.splitlines()]


def select(entries: list[dict], pattern: str, column: str) -> list[dict]:
    """The latest entry for each case that matches, and each seed."""
    found = (e for e in entries if e["column"] == column and fnmatch.fnmatch(e["case"], pattern))
    return list({(e["case"], e["seed"]): e for e in found}.values())


def table(header, rows) -> str:
    first, *rest = ("| " + " | ".join(map(str, line)) + " |" for line in (header, *rows))
    return "\n".join([first, "|---" * len(header) + "|", *rest])


def _cases(entries: list[dict], group: str) -> tuple[list[str], list[str]]:
    """The cases of a group that have a result, and the columns that have one."""
    if not (found := [e for e in entries if e["case"].startswith(group + "/")]):
        raise KeyError(f"{group}/*")
    columns = [column for column in COLUMNS if any(e["column"] == column for e in found)]
    return list(dict.fromkeys(e["case"] for e in found)), columns


def _spread(runs: list[dict], test: str) -> str:
    def shown(value: float) -> str:
        form = ".1f" if runs[0]["metric"].startswith("BFR") else "#.3g"
        return format(value, form).rstrip(".") if value < 1e4 else "diverges"

    if not (values := [e["measured"][test] for e in runs if "error" not in e]):
        return "fails" if runs else ""
    middle, low, high = map(shown, (median(values), min(values), max(values)))
    failed = f", {len(runs) - len(values)} failed" if len(runs) > len(values) else ""
    return (middle if low == high else f"{middle} ({low} to {high})") + failed


def public(entries: list[dict]) -> str:
    """The median over the seeds, and their range."""
    (cases, columns), rows = _cases(entries, "public"), []
    for case in cases:
        runs = [select(entries, case, column) for column in columns]
        tests = dict.fromkeys(test for run in runs for e in run for test in e["measured"])
        metric = next(e["metric"] for run in runs for e in run)
        for test in tests:
            label = f"`{case.partition('/')[2]}`" + (f", {test}" if len(tests) > 1 else "")
            rows.append([label, metric, *(_spread(run, test) for run in runs)])
    return table(["Record", "Metric", *columns], rows)


def measured(entry: dict) -> str:
    """The measured values, of which a wrong one is marked."""
    shown = []
    for what, value in entry["measured"].items():
        wrong = what in entry.get("wrong", ())
        if wrong or not isinstance(value, bool):
            value = ("no", "yes")[value] if isinstance(value, bool) else f"{value:.4g}"
            shown.append(f"{what} {value}" + (" (wrong)" if wrong else ""))
    return ", ".join(shown)


def rigs(entries: list[dict]) -> str:
    def verdict(runs: list[dict]) -> str:
        right = sum(e["score"] for e in runs)
        return f"{right} of {len(runs)}" if len(runs) > 1 else ("wrong", "right")[right]

    (cases, columns), rows = _cases(entries, "rigs"), []
    for case in cases:
        runs = [select(entries, case, column) for column in columns]
        worst = measured(min(runs[0], key=lambda e: e["score"])) if runs[0] else ""
        name = f"`{case.partition('/')[2]}`"
        rows.append([name, *(verdict(run) if run else "" for run in runs), worst])
    return table(["Rig", *columns, f"Measured: {columns[0]}"], rows)


def plants(entries: list[dict], group: str) -> str:
    """Each column against the best of the others that ran on the same plant and seed."""
    columns, rows = _cases(entries, group)[1], []
    runs = {
        c: {(e["case"], e["seed"]): e for e in select(entries, group + "/*", c)} for c in columns
    }
    for column, own in runs.items():
        others = [run for other, run in runs.items() if other != column]
        rivals = {key: [run[key]["score"] for run in others if key in run] for key in own}
        behind = [max(rivals[key]) - own[key]["score"] for key in own if rivals[key]]
        scores = [e["score"] for e in own.values()]
        near = f"{sum(gap <= 2 for gap in behind)} of {len(behind)}"
        seconds = f"{median(e['cpu'] for e in own.values()):.1f}"
        gaps = near, sum(gap >= 10 for gap in behind), f"{max([0, *behind]):.1f}"
        rows.append([column, f"{median(scores):.1f}", f"{min(scores):.1f}", *gaps, seconds])
    gaps = "Within 2 points of the best other", "10 behind", "Most behind"
    return table(["", "Median BFR", "Worst", *gaps, "Median CPU seconds"], rows)


def claims(entries: list[dict], group: str) -> str:
    """How often each trouble is claimed for the plants that lack it, and for those that have it."""

    def share(runs: list[dict], troubles: set[str]) -> str:
        return f"{sum(bool(troubles & {*e['claimed']}) for e in runs)} of {len(runs)}"

    rows = []
    for column in ("default", "cfa29bd"):
        if runs := select(entries, group + "/*", column):
            lacking = [share([e for e in runs if t not in e["truth"]], {t}) for t in CLAIMS]
            having = [share([e for e in runs if t in e["truth"]], {t}) for t in CLAIMS]
            clean = share([e for e in runs if not {*CLAIMS} & {*e["truth"]}], {*CLAIMS})
            rows += [[f"{column}: false", *lacking, clean], [f"{column}: found", *having, ""]]
    return table(["Claims", *CLAIMS, "any, on plants with none"], rows)


def summary(entries: list[dict]) -> str:
    groups, parts = {e["case"].partition("/")[0] for e in entries}, []
    for group in sorted(groups):
        if group in ("plants", "final"):
            parts += [group, plants(entries, group), claims(entries, group)]
        else:
            parts += [group, (public if group == "public" else rigs)(entries)]
    return "\n\n".join(parts)
