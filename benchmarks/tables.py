"""Write the tables of docs/benchmarks.md and README.md from benchmarks/results.

Each table stands between the comments `<!-- NAME -->` and `<!-- end -->`. If the paper's cases
ran on this machine, its two figures are drawn too.
"""

import re
from pathlib import Path
from statistics import median

import numpy as np
import race_report
import standings
from columns import RELEASES
from defaults import BUDGETS
from paper import ERRORS
from run import RESULTS, read
from standings import table
from trained import SYSTEMS

import lfrzoo as lz

ROOT, SUITE = Path(__file__).parent.parent, read()
# The manual sets lfrzoo against its peers, and not against its past.
YARDSTICK = [e for e in standings.read(standings.RESULTS) if e["column"] not in RELEASES]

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
    "mirror": "6.37 / 4.84 / 4.19",
}
HEADLINES = [
    ("Gyroscope: validation BFR", "cmg", "val", "96.50"),
    ("Silverbox multisine: RMSE, mV", "silverbox", "multisine", "0.289"),
    ("Silverbox arrow: RMSE, mV", "silverbox", "arrow", "0.334"),
    ("Wiener-Hammerstein: RMSE, mV", "wiener-hammerstein", "test", "0.241"),
    ("Cascaded tanks: RMSE, V", "cascaded-tanks", "test", "0.18"),
    ("EMPS, the worst loss: RMSE, mm", "emps", "test", "2.64"),
]


def runs(prefix: str) -> list[dict]:
    return [entry for name, entry in SUITE.items() if name.startswith(prefix + "/")]


def joined(values, metric: str = "BFR") -> str:
    form = ".2f" if metric.startswith("BFR") else "#.3g"
    return " / ".join(format(v, form).rstrip(".") if abs(v) < 1e4 else "diverges" for v in values)


def results(name: str) -> dict:
    return read(RESULTS.with_name(f"{name}.json"))


def figures(label: str, values) -> str:
    return joined(values, "BFR" if "BFR" in label else "RMSE")


def by_default(name: str) -> list[dict]:
    """The yardstick's entries for a public record and no settings, one for each seed."""
    if not (found := standings.select(YARDSTICK, f"public/{name}", "default")):
        raise KeyError(f"public/{name}")
    return found


def defaults() -> str:
    return standings.public(YARDSTICK)


def rigs() -> str:
    found = standings.select(YARDSTICK, "rigs/*", "default")
    rows = [f"- `{e['case'][5:]}`: {standings.measured(e) or 'right'}" for e in found]
    right = f"{sum(e['score'] for e in found)} of {len(found)} are right."
    return f"{right}\n\n" + "\n".join(rows)


def plants() -> str:
    return standings.plants(YARDSTICK, "final")


def claims() -> str:
    return standings.claims(YARDSTICK, "final")


def headline() -> str:
    rows = []
    for label, name, test, quoted in HEADLINES:
        middle = median(entry["measured"][test] for entry in by_default(name))
        rows.append([label, figures(label, [middle]), quoted])
    tanks = median(results("physics")["cascaded-tanks"]["scores"])
    rows.insert(-1, ["The tanks with [their equations](docs/physics.md)", f"{tanks:.3f}", "0.18"])
    return table(["With no settings", "lfrzoo", "Best published, as quoted"], rows)


def stable() -> str:
    rows = []
    for name in ("dryer", "glass-furnace", "wiener-hammerstein", "cascaded-tanks"):
        own, free = SUITE[f"priors/{name}/stable"], by_default(name)[0]
        certified = "yes" if own["certified"] else "no"
        rows.append([f"`{name}`", f"{own['test']:.2f}", f"{free['bfr']:.2f}", certified])
    return table(["Record", "BFR, stable", "Free", "Certified"], rows)


def priors() -> str:
    run, distance = SUITE["priors/sparse/0"], SUITE["priors/bounds"]
    sizes = f"nx = {run['nx']}, n_p = {run['n_p']}"
    worst = max(distance[stage] for stage in ("LevenbergMarquardt", "LBFGS", "Adam"))
    return (
        f"The group penalty takes the mass-spring-damper from nx = 5, n_p = 4 to {sizes}, with a "
        f"test BFR of {run['test']:.2f} (true system: {run['true']:.2f}). On a lag with two active "
        f"bounds, three stages end within {worst:.0e} of SciPy's bounded least squares."
    )


def large() -> str:
    every, growth = SUITE["zoo/mirror"], SUITE["large/scaling"]
    modes, longer = [e["bfr"] for e in runs("large/structure")], growth["ten_times_the_samples"]
    rows = {
        "Mirror, all amplitudes, `budget=600`: mean error; that of its linear model": "; ".join(
            f"{np.mean([*every[key].values()]):.2f} %" for key in ("scores", "linear")
        ),
        "Peak memory of that run": f"{every['peak_gb']:.2f} GB",
        "13 modes at 1 % damping, `budget=30`: median / worst BFR": joined(
            [median(modes), min(modes)]
        ),
        "A linear iteration on ten times the samples": f"{longer:.1f} times",
        "The same at twice the order": f"{growth['twice_the_order']:.1f} times",
    }
    return table(["What", "Figure"], rows.items())


def budgets() -> str:
    rows = []
    for label in BUDGETS:
        found = [SUITE[f"budget/{label}/{budget}"] for budget in (5, 25)]
        rows.append([f"`{label}`"])
        metric = "BFR" if label.startswith(("cmg", "glass")) else "error"
        for e in found:
            rows[-1] += [f"{e['seconds'] / e['budget']:.0%}", joined(e["scores"].values(), metric)]
    return table(["Case", "Of 5 s", "Score", "Of 25 s", "Score"], rows)


def races() -> str:
    return table(race_report.HEADER, race_report.rows(SUITE))


def cache() -> str:
    runs = results("command_cache").items()
    shares = (f"{run['second'] / run['first']:.2f} with {name}" for name, run in runs)
    return f"A second small `lfrzoo fit` takes this share of the first's time: {', '.join(shares)}."


def continuous() -> str:
    swing, error = (
        SUITE["continuous/pendulum/0"]["test"],
        SUITE["continuous/linear/0"]["pole_error"],
    )
    rows = [
        ["Pendulum: BFR", joined([swing]), "", ""],
        ["Linear plant: worst error of a pole", f"{error:.2%}".replace("%", " %"), "", ""],
    ]
    for label, name in (("Gyroscope: BFR", "cmg"), ("Tanks: RMSE, V", "cascaded-tanks")):
        own, ratio = SUITE[f"continuous/{name}"], SUITE[f"continuous/iteration/{name}"]["ratio"]
        both = own["scores"].values(), [by_default(name)[0]["score"]]
        rows.append([label, *(figures(label, scores) for scores in both), f"{ratio:.1f} times"])
    return table(["What", "Continuous", "Discrete", "Time of an iteration"], rows)


def covariance() -> str:
    shares = [SUITE[f"uncertainty/cost/{n}"]["percent"] for n in ("identify", "fit-lm", "fit")]
    return (
        "The covariance adds {:.1f} % to the time of `identify`, {:.1f} % to a `fit` by "
        "Levenberg-Marquardt, and {:.1f} % to one by the default stages."
    ).format(*shares)


def control() -> str:
    rows = []
    for name, run in results("control").items():
        keys = [
            method + model for model in ("", " on the linear model") for method in ("mpc", "lpv")
        ]
        offset = max(run[key]["offset %"] for key in keys[:2])
        kind = "guaranteed" if run["lpv"]["guaranteed"] else "sampled"
        design = f"{run['lpv']['design CPU seconds']:.1f} s, {kind}"
        rows.append([name, *(f"{run[key]['cost']:.3f}" for key in keys), f"{offset:.2f} %", design])
    header = ["Plant", "`mpc`", "`lpv`", "`mpc`, linear model", "`lpv`, linear model"]
    return table([*header, "Worst offset", "`lpv` design"], rows)


def control_rigs() -> str:
    def cost(run: dict) -> str:
        return f"{run['clean']:.2f} / {run['faults']:.2f}"

    rows = []
    for name, run in results("control_rigs").items():
        ratio = run["PID"]["faults"]
        peer = f"{ratio:.2f}" if ratio is not None and ratio < 100 else "falls"
        rows.append([name, *(cost(run[k]) for k in ("mpc", "lpv", "no effort")), peer])
    return table(["Plant", "`mpc`", "`lpv`", "`mpc`, no `effort`", "The PID with faults"], rows)


def argument() -> str:
    run, rows = results("control")["mass-spring-damper"], []
    for name in ("one rational variable", "two affine variables"):
        own, default = run[f"{name}, guarantee=True"], run[f"{name}, default"]
        bound = f"{own['bound']:.2f}" if own["guaranteed"] else "none"
        rows.append([name, bound, f"{own['cost']:.3f}", f"{default['cost']:.3f}"])
    return table(["Model", "Bound", "True cost", "Without guarantee"], rows)


def c_step() -> str:
    rows = []
    for case in results("controller_step")["cases"].values():
        theirs = min(run["mean_ms"] for run in case["do_mpc"].values())
        times = f"{case['c']['mean_ms']:.3f}", f"{theirs:.2f}", f"{case['ratio']:.0f}"
        apart = " / ".join(f"{v:.0e}" for v in case["relative_cost_difference"].values())
        rows.append([case["horizon"], *times, apart])
    return table(
        ["Horizon", "C, ms", "do-mpc, ms", "Ratio", "Cost against JAX: double / float"], rows
    )


def coverage() -> str:
    rows = [
        [", ".join(name.split("/")[1:]), f"{run['band']:.1f} %", f"{run['ensemble']:.1f} %"]
        for name, run in SUITE.items()
        if name.startswith("uncertainty/") and "band" in run
    ]
    return table(["Plant, noise", "`confidence`", "Quantiles of `ensemble`"], rows)


def excitation() -> str:
    found, tests, rows = results("excitation"), ("one hold", "mixed", "designed"), []
    for name in [*dict.fromkeys(key.partition("/")[0] for key in found), "All"]:
        own = [e for key, e in found.items() if name in ("All", key.partition("/")[0])]
        errors = [f"{median(e[test] for e in own):.2f}" for test in tests]
        ratios = [f"{median(e['designed'] / e[test] for e in own):.2f}" for test in tests[:2]]
        rows.append([name, *errors, *ratios])
    header = ["Median error, %", "One hold", "Mixed", "Designed", "Over one hold", "Over mixed"]
    longest = max(e["design CPU seconds"] for e in found.values())
    return f"{table(header, rows)}\n\nThe longest design took {longest:.1f} s."


def million() -> str:
    run = SUITE["million"]
    steps = run["seconds_per_step"]
    growth = " : ".join(f"{v / steps['250000']:.1f}" for v in steps.values())
    return (
        f"`identify` takes {run['seconds']:.0f} s and {run['peak_gb']:.2f} GB, for a test BFR of "
        f"{run['test']:.2f} (true system: {run['true']:.2f}). Iterations on 0.25, 0.5 and 1 "
        f"million samples take times of {growth}."
    )


def loop() -> str:
    from loop import TABLE

    examples = read(RESULTS.with_name("loop.json"))["examples"]
    rows = [
        [label, *(f"{e[section][key]:.3g}" for e in examples.values())]
        for section, key, label, target in TABLE
        if target  # The others are seconds, and checks that the programs agree.
    ]
    return table(["What", *examples], rows)


def reading() -> str:
    cases = read(RESULTS.with_name("read_speed.json"))["cases"]
    ratios = "; ".join(f"{name} {case['ratio']:.2f}" for name, case in cases.items())
    return f"On a million rows, the time of `lz.read` over that of `pandas.read_csv`: {ratios}."


def paper(system: str) -> str:
    true = joined(SUITE["paper/true/msd"]["scores"]) if system == "msd" else ""
    rows = [["true system", joined(PAPER_TRUE[system]), "", true, true, "", ""]]
    for key, (label, scores, time) in PAPER.items():
        if key.startswith(system):
            recipe, own = SUITE[f"paper/recipe/{key}"], runs(f"paper/identify/{key}")
            found, seconds = np.array([e["scores"] for e in own]), median(e["seconds"] for e in own)
            reached = f"{np.sum(found[:, -1] >= scores[-1])}/{len(own)}"
            rows.append([label, joined(scores), time, joined(recipe["scores"])])
            rows[-1] += [joined(np.median(found, axis=0)), f"{found[:, -1].min():.2f}; {reached}"]
            rows[-1] += [f"{seconds:.0f} s"]
    header = ["Model", "Published", "Time", "Its recipe", "`identify`"]
    return table([*header, "Worst seed; seeds that reach the published", "Time"], rows)


def two_starts() -> str:
    lfr, baseline = (
        f"{min(scores):.1f} to {max(scores):.1f} (median {median(scores):.1f})"
        for scores in map(SUITE["paper/two-starts"].get, ("lfr", "lpv-ss"))
    )
    return (
        f"With one affine variable and `starts=2`, ten seeds of LPV-SS test at {baseline}, "
        f"and those of the LFR with η = 3, which is the same class of models, at {lfr}."
    )


def pid() -> str:
    found, rows = results("pid"), []
    for name, run in found.items():
        if "controller" in run:
            kind = run["controller"].replace(" control", "")
            rows.append([name, kind, format(run["cost over the peer's"], ".2f")])
    return table(["Plant", "`design` chose", "Cost over the peer's"], rows)


def simc() -> str:
    rows: dict[str, list[str]] = {}
    for name, run in results("pid").items():
        if ratio := run.get("the same, if SIMC gets its best set-point weight"):
            rows.setdefault(name.rpartition(",")[0], []).append(f"{ratio:.2f}")
    return table(["In samples", "Over SIMC's PI", "Its PID"], [[k, *v] for k, v in rows.items()])


def cortex() -> str:
    rows = []
    for name, designs in results("cortex_steps").items():
        for label, run in list(designs.items())[1:]:
            counts = (f"{count:,}" for count in list(run.values())[1:])
            cost = f"{run['cost'] / designs['mpc']['cost']:.2f}"
            rows.append([name, f"`{label}`", cost, *counts])
    return table(
        ["Plant", "Method", "Cost", "Mean", "Worst", "Printed bound", "State, bytes"], rows
    )


def cortex_race() -> str:
    def shown(run: dict) -> str:
        return f"{run['worst']:,} (horizon {run['settings']['horizon']})" if run else "none"

    rows = [[name, *map(shown, own), ""][:3] for name, own in results("cortex_race").items()]
    return table(["Worst step", "Our default's horizon", "Any horizon"], rows)


def zoo() -> str:
    rows, true = [], f"{SUITE['paper/true/msd']['scores'][2]:.2f} (the true system)"
    for card in map(lz.zoo.card, lz.zoo.names()):
        quoted = QUOTED.get(card.name.removesuffix("-physics"), true)
        rows.append(
            [f"`{card.name}`", card.metric, joined(card.scores.values(), card.metric), quoted]
        )
    return table(["Name", "Metric", "Ours", "Best published, as quoted"], rows)


def physics() -> str:
    rows = []
    for name, metric in (("cascaded-tanks", "RMSE, V"), ("emps", "RMSE, mm")):
        scores = results("physics")[name]["scores"]
        spread = joined([median(scores), min(scores), max(scores)], metric)
        rows.append([f"`{name}`", metric, len(scores), spread])
    return table(["Record", "Metric", "Seeds", "Median / best / worst"], rows)


def certificates() -> str:
    rows = []
    for name in SYSTEMS:
        both = [SUITE[f"certify/{name}"][box] for box in ("before", "after")]
        posed = "yes" if all(c["well_posed"] for c in both) else "not shown"
        parts = " / ".join(f"{100 * c['fraction']:.0f}" for c in both)
        rows.append([f"`{name}`", posed, parts, " / ".join(f"{c['worst_pole']:.4f}" for c in both)])
    return table(["Model", "Well-posed", "Part certified stable, %", "Worst frozen pole"], rows)


def versions() -> str:
    used = {str({k: v for k, v in e["environment"].items() if k != "date"}) for e in SUITE.values()}
    return "; ".join(re.sub(r"[{}':]", "", entry) for entry in sorted(used)) + "."


def draw_errors(system: str, ts: float, label: str) -> None:
    from matplotlib.figure import Figure

    keys = [key for key in PAPER if key.startswith(system)]
    paths = [ERRORS / f"{key.replace('/', '_')}.npy" for key in keys]
    if not all(path.exists() for path in paths):
        return
    figure = Figure(figsize=(8, 1 + 1.3 * len(keys)), dpi=100, layout="constrained")
    grid = figure.subplots(len(keys), sharex=True, sharey=True)
    for key, path, axes in zip(keys, paths, grid, strict=True):
        axes.plot(ts * np.arange(len(error := np.load(path))), error, linewidth=0.4)
        axes.set_title(PAPER[key][0], loc="left", size=9)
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
    race_report.draw(SUITE)
    draw_errors("msd", 0.1, "error in position on the test record (m)")
    draw_errors("cmg", 0.01, "error in speed on the validation record (rad/s)")


if __name__ == "__main__":
    main()
