"""`compare`: several variants on the same data, with the same work and the same seeds."""

import collections
import contextlib
import dataclasses
import functools
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import LfrzooError, check_choice, check_count
from .._files import PathLike
from .._text import html_table, text_table
from ..data._dataset import Dataset, Records, as_records, check_alike
from ..data._scores import bfr, nrmse_fit, rmse
from ..families._family import LADDERS
from ..models._model import count_parameters
from ..search._defaults import FAMILIES
from ..simulation._limits import WINDOW
from ..simulation._predict import predict, replay
from ..training._fit import check_data
from ..training._result import FitResult
from ._formats import Cells, Row, cells_of, save_table
from ._resume import Folder, digest
from ._variants import Variant, variants_of

# The heading and the format of each score.
SCORES = {"bfr": ("BFR %", ".2f"), "nrmse_fit": ("NRMSE fit %", ".2f"), "rmse": ("RMSE", ".4g")}
_SIZES = ("parameters", "nx", "n_p", "nw")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The outcome of `compare`. It prints as a table.

    Attributes:
        rows: For each model: its name, and the medians over the seeds of `bfr`, `nrmse_fit` and
            `rmse` on the test data, `parameters`, `nx`, `n_p`, `nw` and `seconds`. A size that it
            lacks is `None`. Then the number of `seeds`; each score's interquartile range and worst
            value, as `bfr_spread` and `bfr_worst`; and a `note` on what went amiss.
        results: Each model's `FitResult`, by name: that of the seed that fits the validation data
            best, or the training data without any.
        best: The name of the model whose median fit on those data is best. The test data have no
            say in it.
        runs: The same figures for each model and `seed`.
        interrupted: Whether Ctrl-C ended it early.
    """

    rows: tuple[dict[str, Any], ...]
    results: dict[str, FitResult]
    best: str
    runs: tuple[dict[str, Any], ...] = ()
    interrupted: bool = False
    _finished: dict[str, FitResult] = dataclasses.field(default_factory=dict, init=False)

    def save(self, path: PathLike, score: str = "bfr") -> None:
        """Write the table to a file whose name ends in `.csv`, `.json`, `.md` or `.tex`.

        Markdown and LaTeX give the spread and the worst of one `score`; the others, of all.
        """
        save_table(path, self.rows, self._table(score))

    def _table(self, score: str = "bfr") -> Cells:
        heading, digits = SCORES[check_choice("score", score, SCORES)]
        columns = {"model": ("model", ""), score: (heading, digits)}
        if any(row.get("seeds", 1) > 1 for row in self.rows):
            columns |= {f"{score}_spread": ("IQR", digits), f"{score}_worst": ("worst", digits)}
            columns |= {"seeds": ("seeds", "")}
        columns |= SCORES | {size: (size, "") for size in _SIZES}
        return cells_of(self.rows, columns | {"seconds": ("seconds", ".1f"), "note": ("note", "")})

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def compare(
    train: Records,
    test: Records,
    models: Sequence[Any] | Mapping[str, Any] = FAMILIES,
    *,
    val: Records | None = None,
    seeds: int | Sequence[int] = 1,
    work: float | None = None,
    budget: float | None = None,
    window: int = WINDOW,
    resume: "Comparison | PathLike | None" = None,
    **options: Any,
) -> Comparison:
    """Fit each of `models` by `identify`, with the same work and seeds, and score it on `test`.

    Without a budget the table repeats exactly, but for its seconds. The models take turns, seed by
    seed, and Ctrl-C returns the table so far.

    Args:
        train: A `Dataset` or a list of them.
        test: The data that are scored. They choose nothing.
        models: Each is a dict of keywords of `identify`, the name of a family, or a `model`, such
            as `Physics`. A dict of these also names them.
        val: The data that choose each model, as in `identify`.
        seeds: How many seeds, counted from `seed`; or a list of them.
        work: The most effort of each fit. 1, unless `starts` or `stages` set the effort.
        budget: The most seconds for each fit. A row that it cuts short says so.
        window: The samples of each test record that give its initial state. They are not scored.
        resume: A folder that keeps every finished fit, or an earlier `Comparison`. A fit found
            there, with the same data, keywords and seed, is not run again.
        **options: Keywords of `identify` for all models, such as `executor`. A model's own come
            first. A size goes to the families that have it; a row that cannot take another
            keyword says so. With `continuous`, `"subnet"` is left out of a longer list.
    """
    records, given = check_data(train, val)
    tests, window = as_records("test", test), check_count("window", window, 0)
    check_alike("test", tests[0], "train", records[0])
    if not any(np.isfinite(record.y[window:]).any() for record in tests):
        raise LfrzooError(f"test has no measured output after the window of {window}; shorten it")
    shared = options | {"work": work, "budget": budget, "window": window}
    variants = variants_of(models, shared, seeds, records, given)
    earlier = resume._finished if isinstance(resume, Comparison) else {}
    folder = None if resume is None or isinstance(resume, Comparison) else Folder(resume)
    fits: list[_Fit] = []
    try:
        for turn in zip(*(variant.seeds for variant in variants.values()), strict=True):
            for (name, variant), seed in zip(variants.items(), turn, strict=True):
                keywords = variant.keywords | {"seed": seed}
                key = digest(keywords, records, given)
                kept = earlier.get(key) or (folder and folder.get(key))
                result = kept or variant.fit(train, val, seed)
                fits.append(_Fit(name, key, keywords, result, given or records, tests, window))
                if result.interrupted:
                    raise KeyboardInterrupt
                if folder and not kept:
                    folder.keep(key, result)
                fits[-1].score()
        return _comparison(fits, variants, interrupted=False)
    except KeyboardInterrupt:
        # A fit that was cut short would bias its row, so it stands only for want of another.
        if fits and not (fits[-1].result.interrupted and len(fits) > len(variants)):
            with contextlib.suppress(KeyboardInterrupt):
                fits[-1].score()
        if not any(fit.figures for fit in fits):
            raise
    return _comparison([fit for fit in fits if fit.figures], variants, interrupted=True)


@dataclasses.dataclass
class _Fit:
    name: str
    key: str
    keywords: dict[str, Any]
    result: FitResult
    val: list[Dataset]
    tests: list[Dataset]
    window: int
    figures: Row = dataclasses.field(default_factory=dict)
    val_fit: float = -np.inf

    def score(self) -> None:
        model, window = self.result.model, self.window
        outputs = [run[2] for run in replay(model, self.val, window)]
        self.val_fit = nrmse_fit([record.y for record in self.val], outputs)
        y = [record.y[window:] for record in self.tests]
        y_hat = [output[window:] for output in predict(model, self.tests, window)]
        self.figures = {
            **{score.__name__: score(y, y_hat) for score in (bfr, nrmse_fit, rmse)},
            "parameters": count_parameters(model),
            **{size: getattr(model, size, None) for size in _SIZES[1:]},
            "seconds": self.result.seconds,
        }

    @functools.cached_property
    def faults(self) -> list[str]:
        result = self.result
        linear = any(c.chosen and c.family == "lti" for c in result.candidates)
        found = {
            "interrupted": result.interrupted,
            "ran out of time": any(status.reason == "budget" for status in result.status),
            "fell back to the linear model": linear and self.keywords.get("family") != "lti",
            "diverged": not np.isfinite(self.figures["rmse"]),
        }
        return [fault for fault in found if found[fault]]


def _comparison(fits: list[_Fit], variants: dict[str, Variant], interrupted: bool) -> Comparison:
    groups = {fit.name: [other for other in fits if other.name == fit.name] for fit in fits}
    runs = [
        {"model": f.name, "seed": f.keywords["seed"], **f.figures, "note": "; ".join(f.faults)}
        for group in groups.values()
        for f in group
    ]
    comparison = Comparison(
        tuple(_row(name, group, variants[name]) for name, group in groups.items()),
        {name: max(group, key=lambda fit: fit.val_fit).result for name, group in groups.items()},
        max(groups, key=lambda name: statistics.median(fit.val_fit for fit in groups[name])),
        tuple(runs),
        interrupted,
    )
    comparison._finished.update({f.key: f.result for f in fits if not f.result.interrupted})
    return comparison


def _row(name: str, fits: list[_Fit], variant: Variant) -> Row:
    row, columns = {}, {key: [fit.figures[key] for fit in fits] for key in fits[0].figures}
    for key, values in columns.items():
        median = statistics.median_low if key in _SIZES else statistics.median
        row[key] = None if None in values else median(values)
    row["seeds"] = count = len(fits)
    for score in SCORES:
        with np.errstate(invalid="ignore"):  # Between the infinite errors of runs that diverged.
            spread = np.ptp(np.percentile(columns[score], [25, 75]))
        row[f"{score}_spread"] = np.inf if np.isnan(spread) else float(spread)
        row[f"{score}_worst"] = (max if score == "rmse" else min)(columns[score])
    faults = collections.Counter(fault for fit in fits for fault in fit.faults)
    notes = [f"{n} of {count} {fault}" if count > 1 else fault for fault, n in faults.items()]
    if count < len(variant.seeds):
        notes.append(f"stopped after {count} of {len(variant.seeds)} seeds")
    notes += [f"without {key}" for key in variant.without if key not in LADDERS]
    return {"model": name, **row, "note": "; ".join(notes)}
