"""The table of the races, and their picture of score against time."""

import itertools
from pathlib import Path
from statistics import median

PICTURE = Path(__file__).parent.parent / "docs" / "pictures" / "race.png"
# The title, the peer, the score, and 1 if a higher score is better.
RACES = {
    "race/msd": ("Mass-spring-damper", "jax-sysid", "BFR, %", 1),
    "race/cmg": ("Gyroscope", "jax-sysid", "BFR, %", 1),
    "race/mirror": ("Mirror, linear, order 28", "freq-statespace", "Error, %", -1),
}
HEADER = ["Race", "Peer", "Score", "Theirs", "Their seconds", "Ours", "Our seconds", "Times faster"]


def middle(runs: list[dict]) -> tuple[float, float]:
    return median(run["seconds"] for run in runs), median(run["score"] for run in runs)


def curve(runs: list[dict]) -> list[tuple[float, float]]:
    """Our median time and score at each effort."""
    efforts = {run["effort"] for run in runs}
    return sorted(middle([run for run in runs if run["effort"] == each]) for each in efforts)


def target(name: str, entry: dict) -> tuple[float, float]:
    """The peer's time and score: the last of its stages, or the median of its good starts.

    Some of jax-sysid's starts diverge, and a ratio must not gain by that.
    """
    runs = entry["theirs"]
    good = [run for run in runs if run["score"] > max(run["score"] for run in runs) - 1]
    return middle(runs[-1:] if name == "race/mirror" else good)


def rows(suite: dict) -> list[list[str]]:
    lines = []
    for name, side in itertools.product(RACES, ("ours", "cached")):
        if side not in suite[name]:
            continue
        title, peer, unit, sign = RACES[name]
        title += ", code on disk" if side == "cached" else ""
        (their_time, theirs), points = target(name, suite[name]), curve(suite[name][side])
        reached = [point for point in points if sign * point[1] >= sign * theirs]
        seconds, ours = min(reached) if reached else max(points, key=lambda p: sign * p[1])
        figures = f"{theirs:.2f}", f"{their_time:.0f}", f"{ours:.2f}", f"{seconds:.1f}"
        speed = f"{their_time / seconds:.1f}" if reached else "not reached"
        lines.append([title, peer, unit, *figures, speed])
    return lines


def draw(suite: dict, path: Path = PICTURE) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    names = [name for name in RACES if name in suite]
    figure = Figure((3.8 * len(names), 3.3), layout="constrained")
    for name, axes in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        (title, peer, unit, _), entry = RACES[name], suite[name]
        for side, style, label in (("ours", "C0o", "lfrzoo"), ("theirs", "C1s", peer)):
            points = ([run[key] for run in entry[side]] for key in ("seconds", "score"))
            axes.plot(*points, style, label=label, markersize=5, alpha=0.8)
        axes.plot(*zip(*curve(entry["ours"]), strict=True), "C0")
        axes.axhline(target(name, entry)[1], color="C1", linestyle=":")
        axes.set(title=title, xlabel="Seconds, with compilation", ylabel=unit, xscale="log")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        axes.legend()
    figure.savefig(path, dpi=110)
