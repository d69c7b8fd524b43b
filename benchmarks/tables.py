"""Write the tables of docs/benchmarks.md and README.md from benchmarks/results.

Each table stands between the comments `<!-- NAME -->` and `<!-- end -->`. If the paper's cases
ran on this machine, its two figures are drawn too.
"""

import re
from pathlib import Path
from statistics import median

import numpy as np
from families import FAMILIES, SYSTEMS
from paper import ERRORS
from run import RESULTS, read

ROOT, SUITE = Path(__file__).parent.parent, read()

# The paper's Tables 1 and 2: the row's name, its BFRs, and its time on an Intel 14700K.
PAPER = {
    "msd/affine-1": ("affine, n_p = 1, η = 1", (53.56, 41.78, 44.90), "37 s"),
    "msd/affine-2": ("affine, n_p = 2, η = 1", (89.56, 90.20, 89.87), "87 s"),
    "msd/rational-1": ("rational, n_p = 1, η = 3", (89.57, 90.20, 90.16), "112 s"),
    "cmg/affine": ("affine LFR", (97.46, 96.41), "172 s"),
    "cmg/rational": ("rational LFR", (97.12, 96.02), "279 s"),
    "cmg/lpv-ss": ("LPV-SS", (97.61, 96.50), "47.54 s"),
    "cmg/subnet": ("LPV-SUBNET", (97.28, 96.40), "10 h"),
}
PAPER_TRUE = {"msd": (89.47, 90.19, 90.15), "cmg": (98.16, 98.19)}
QUOTED = {
    "cmg": "96.50 (LPV-SS)",
    "silverbox": "0.289 / 0.334 / 0.257 (NL-LFR)",
    "wiener-hammerstein": "0.241 (SUBNET)",
    "cascaded-tanks": "0.22 (CT-SUBNET), 0.18 (grey box)",
    "emps": "2.64 (dynoNet)",
}


def table(header, rows) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def runs(prefix: str) -> list[dict]:
    return [entry for name, entry in SUITE.items() if name.startswith(prefix + "/")]


def joined(values, metric: str = "BFR") -> str:
    form = ".2f" if metric.startswith("BFR") else "#.3g"
    return " / ".join(format(v, form) if abs(v) < 1e4 else "diverges" for v in values)


def accuracy() -> str:
    def lost(entry):
        return entry["test"] - SUITE[f"msd/{entry['seed']}"]["test"]

    def row(label, prefix, figure):
        values, seconds = [figure(e) for e in runs(prefix)], [e["seconds"] for e in runs(prefix)]
        figures = median(values), min(values)
        return [label, len(values), *(f"{v:.2f}" for v in figures), f"{median(seconds):.0f}"]

    rows = [
        (
            "Mass-spring-damper: test BFR less the true system's",
            "msd",
            lambda e: e["test"] - e["true"],
        ),
        ("The same, trained on both records", "msd-both", lambda e: e["test"] - e["true"]),
        ("30 % of the outputs missing: test BFR less that with all", "missing", lost),
        ("Gyroscope, the paper's sizes: validation BFR", "cmg-paper-sizes", lambda e: e["val"]),
        ("The same models: worst fresh record", "cmg-paper-sizes", lambda e: min(e["fresh"])),
        ("Gyroscope, free structure: validation BFR", "cmg-free", lambda e: e["val"]),
        ("The same models: worst fresh record", "cmg-free", lambda e: min(e["fresh"])),
    ]
    for name in ("dryer", "glass-furnace"):
        rows.append((f"`{name}`, no settings: test BFR", name, lambda e: e["test"]))
        rows.append(("The same, less the linear model's", name, lambda e: e["test"] - e["linear"]))
    header = ["What", "Runs", "Median", "Worst", "Seconds"]
    return table(header, [row(*entry) for entry in rows if runs(entry[1])])


def linear() -> str:
    scores = {name: SUITE[f"linear/{name}"]["test"] for name in ("dryer", "glass-furnace")}
    rows = [[f"`{name}`", *(f"{v:.2f}" for v in s.values())] for name, s in scores.items()]
    return table(["Test BFR at nx", *scores["dryer"]], rows)


def command() -> str:
    run = SUITE["cmg-command"]
    return f"It reaches a validation BFR of {run['val']:.2f} in {run['seconds']:.0f} s."


def ratios(system: str) -> list[float]:
    return [e["their_seconds"] / e["seconds"] for e in runs(f"race/{system}")]


def race() -> str:
    rows = []
    for system in ("msd", "cmg"):
        found = runs(f"race/{system}")
        theirs, target, ours = ([e[k] for e in found] for k in ("their_score", "target", "score"))
        seconds = [f"{median(e[k] for e in found):.1f}" for k in ("their_seconds", "seconds")]
        reached = f"{sum(o >= t for o, t in zip(ours, target, strict=True))} of {len(found)}"
        speed = f"{median(ratios(system)):.1f}", f"{min(ratios(system)):.1f}"
        rows.append(
            [f"`{system}`", joined([median(theirs), max(theirs)]), reached, *seconds, *speed]
        )
    header = ["System", "Their BFR: median / best", "Target reached", "Their seconds", "Ours"]
    return table([*header, "Times faster: median", "Worst"], rows)


def million() -> str:
    run = SUITE["million"]
    steps = run["seconds_per_step"]
    growth = " / ".join(f"{v / steps['250000']:.1f}" for v in steps.values())
    rows = [
        ["Test BFR; the true system's", joined([run["test"], run["true"]]).replace(" /", ";")],
        ["Peak memory of the process", f"{run['peak_gb']:.2f} GB"],
        ["Time of `identify`", f"{run['seconds']:.0f} s"],
        ["Relative time of one iteration on 0.25 / 0.5 / 1 million samples", growth],
    ]
    return table(["What", "Figure"], rows)


def loop() -> str:
    from loop import TABLE

    examples = read(RESULTS.with_name("loop.json"))["examples"]
    rows = [
        [label, *(f"{e[section][key]:.3g}" for e in examples.values())]
        for section, key, label, _ in TABLE
    ]
    return table(["What", *examples], rows)


def reading() -> str:
    cases = read(RESULTS.with_name("read_speed.json"))["cases"]
    rows = [[name, f"{case['ratio']:.2f}"] for name, case in cases.items()]
    return table(["A CSV file of a million rows", "`lz.read` over `pandas.read_csv`"], rows)


def paper(system: str) -> str:
    true = joined(SUITE["paper/true/msd"]["scores"]) if system == "msd" else ""
    rows = [["true system", joined(PAPER_TRUE[system]), "", true, "", true, ""]]
    for key, (label, scores, time) in PAPER.items():
        if key.startswith(system):
            rows.append([label, joined(scores), time])
            for way in ("recipe", "defaults"):
                run = SUITE[f"paper/{way}/{key}"]
                rows[-1] += [joined(run["scores"]), f"{run['starts']}, {run['seconds']:.0f} s"]
    header = ["Model", "Published", "Time", "Its recipe", "Starts, time of one"]
    return table([*header, "`identify`", "Starts, time of all"], rows)


def zoo() -> str:
    rows = []
    for name in SYSTEMS:
        run = SUITE[f"zoo/{name}"]
        true = f"{SUITE['paper/true/msd']['scores'][2]:.2f} (the true system)"
        score = joined(run["scores"].values(), run["metric"])
        rows.append([f"`{name}`", run["metric"], score, QUOTED.get(name, true), run["structure"]])
    return table(["Name", "Metric", "Ours", "Best published, as quoted", "Structure"], rows)


def physics() -> str:
    return f"That model scores {SUITE['physics/emps']['test']:.2f} mm on the test record."


def families() -> str:
    rows = []
    for system in SYSTEMS:
        found = [SUITE[f"families/{system}/{family}"] for family in FAMILIES]
        scores = [joined(run["scores"].values(), run["metric"]) for run in found]
        rows.append([f"`{system}`", found[0]["metric"], *scores])
    return table(["System", "Metric", *(f"`{family}`" for family in FAMILIES)], rows)


def certificates() -> str:
    rows = [
        [
            f"`{name}`",
            box,
            "yes" if c["well_posed"] else "not shown",
            f"yes, gain ≤ {c['gain']:.3g}"
            if c["stable"] and c["gain"]
            else "yes"
            if c["stable"]
            else "not shown",
            f"{100 * c['fraction']:.0f} %",
            f"{c['worst_pole']:.4f}",
        ]
        for name in SYSTEMS
        for box, c in zip(
            ("whole", "shrunk"), map(SUITE[f"certify/{name}"].get, ("before", "after")), strict=True
        )
    ]
    return table(
        ["Model", "Box", "Well-posed", "Stable", "Certified part", "Worst frozen pole"], rows
    )


def headline() -> str:
    def score(name):
        return joined([next(iter(SUITE[f"zoo/{name}"]["scores"].values()))], "RMSE")

    free = median(run["val"] for run in runs("cmg-free"))
    speed = " and ".join(f"{median(ratios(system)):.1f}" for system in ("msd", "cmg"))
    rows = [
        ["Gyroscope, validation BFR", f"{free:.2f}", "96.50"],
        ["Silverbox multisine, RMSE in mV", score("silverbox"), "0.289"],
        ["Wiener-Hammerstein, RMSE in mV", score("wiener-hammerstein"), "0.241"],
        ["Cascaded tanks, RMSE in V", score("cascaded-tanks"), "0.18"],
        ["EMPS, RMSE in mm", score("emps"), "2.64"],
        ["Times faster than one start of jax-sysid, on the paper's two systems", speed, ""],
    ]
    return table(["", "lfrzoo", "Best published, as quoted"], rows)


def versions() -> str:
    used = {str({k: v for k, v in e["environment"].items() if k != "date"}) for e in SUITE.values()}
    return "; ".join(re.sub(r"[{}':]", "", entry) for entry in sorted(used)) + "."


def draw_errors(system: str, ts: float, label: str) -> None:
    from matplotlib.figure import Figure

    keys = [key for key in PAPER if key.startswith(system)]
    paths = [
        [ERRORS / f"{w}_{k.replace('/', '_')}.npy" for w in ("recipe", "defaults")] for k in keys
    ]
    if not all(path.exists() for pair in paths for path in pair):
        return
    figure = Figure(figsize=(9, 1 + 1.3 * len(keys)), dpi=100, layout="constrained")
    grid = figure.subplots(len(keys), 2, sharex=True, sharey="row")
    for key, pair, axes in zip(keys, paths, grid, strict=True):
        for way, path, ax in zip(("its recipe", "identify"), pair, axes, strict=True):
            ax.plot(ts * np.arange(len(error := np.load(path))), error, linewidth=0.4)
            ax.set_title(f"{PAPER[key][0]}; {way}", loc="left", size=9)
    figure.supxlabel("time (s)", size=10)
    figure.supylabel(label, size=10)
    figure.savefig(ROOT / "docs" / "pictures" / f"errors_{system}.png")


def main() -> None:
    def fill(match: re.Match) -> str:
        name, *arguments = match[1].split()
        try:
            text = globals()[name](*arguments)
        except (KeyError, ValueError) as error:
            print(f"{match[1]}: a result is missing ({error})")
            text = "Not all of these cases have been run."
        return f"<!-- {match[1]} -->\n\n{text}\n\n<!-- end -->"

    for page in (ROOT / "README.md", ROOT / "docs" / "benchmarks.md"):
        text = page.read_text(encoding="utf-8")
        page.write_text(
            re.sub(r"<!-- ([\w ]+) -->.*?<!-- end -->", fill, text, flags=re.S), "utf-8"
        )
    draw_errors("msd", 0.1, "error in position on the test record (m)")
    draw_errors("cmg", 0.01, "error in speed on the validation record (rad/s)")


if __name__ == "__main__":
    main()
