"""`compare`: several families or models on the same data and the same budget."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import LfrzooError, check_choice, check_count
from .._files import PathLike, csv_text, write_files
from .._text import html_table, text_table
from ..data._dataset import Dataset, Records, as_records, check_alike
from ..data._scores import bfr, nrmse_fit, rmse
from ..models._model import count_parameters
from ..search._defaults import FAMILIES
from ..search._identify import identify
from ..search._structure import Space
from ..search._work import MOST_FOR_NEWTON
from ..search.families import family_of
from ..search.families._family import LADDERS
from ..search.families._stable import stable_variant
from ..simulation._initial_state import has_encoder
from ..simulation._limits import WINDOW
from ..simulation._predict import predict, replay
from ..simulation._prepare import Frame
from ..training._fit import check_data, fit
from ..training._result import FitResult
from ..training.stages._levenberg_marquardt import LevenbergMarquardt, ObserverContinuation

_FORMATS = {"bfr": ".2f", "nrmse_fit": ".2f", "rmse": ".4g", "seconds": ".1f"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The outcome of `compare`. It prints as a table.

    Attributes:
        rows: For each model: its name, `bfr`, `nrmse_fit` and `rmse` on the test data,
            `parameters`, `nx`, `n_p`, `nw` and `seconds`. A size that it lacks is `None`.
        results: Each model's `FitResult`, by name.
        best: The name of the model that fits the validation data best, or the training data
            without any. The test data have no say in it.
    """

    rows: tuple[dict[str, Any], ...]
    results: dict[str, FitResult]
    best: str

    def save(self, path: PathLike) -> None:
        """Write the table to a file whose name ends in `.csv` or `.json`."""
        if check_table_path(path) == ".csv":
            text = csv_text(list(self.rows[0]), [list(row.values()) for row in self.rows])
        else:
            rows = [{key: json_number(value) for key, value in row.items()} for row in self.rows]
            text = json.dumps(rows, indent=2) + "\n"
        write_files({path: text})

    def _table(self) -> tuple[list[str], list[list[str]]]:
        cells = [
            ["" if v is None else format(v, _FORMATS.get(key, "")) for key, v in row.items()]
            for row in self.rows
        ]
        return list(self.rows[0]), cells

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
    budget: float = 60.0,
    window: int = WINDOW,
    **options: Any,
) -> Comparison:
    """Fit each of `models` under the same budget, and score it on `test`.

    Ctrl-C ends the comparison with the models fitted so far.

    Args:
        train: A `Dataset` or a list of them.
        test: The data that are scored. They choose nothing.
        models: Names of families, which `identify` fits, and models, which `fit` trains further.
            A dict also names them.
        val: The data that choose each model, as in `identify`.
        budget: The most seconds for each model.
        window: The samples of each test record that give its initial state. They are not scored.
        **options: More keywords of `identify`. A size, or `constant_input`, goes only to the
            families that have it. With `continuous`, `"subnet"` is left out of a longer list.
    """
    records, given = check_data(train, val)
    tests, window = as_records("test", test), check_count("window", window, 0)
    check_alike("test", tests[0], "train", records[0])
    if not any(np.isfinite(record.y[window:]).any() for record in tests):
        raise LfrzooError(f"test has no measured output after the window of {window}; shorten it")
    entries, results = _named(models), {}
    if options.get("continuous") and len(entries) > 1:  # An encoder has no continuous form.
        entries = {n: m for n, m in entries.items() if not (isinstance(m, str) and m == "subnet")}
    for model in entries.values():  # A mistake in the last entry must not cost the others' time.
        if isinstance(model, str):
            Space(family_of(model), **_sizes(model, options))
            if options.get("stable"):
                stable_variant(family_of(model), options.get("integrating"), options.get("guard"))
        else:
            Frame(model, "train", records)
    shared = {key: value for key, value in options.items() if key not in LADDERS}
    for name, model in entries.items():
        if isinstance(model, str):
            own = shared | _sizes(model, options)
            own |= {} if family_of(model).holds_input else {"constant_input": False}
            results[name] = identify(train, val, family=model, budget=budget, window=window, **own)
        else:
            own = {key: shared[key] for key in ("stages", "l2", "progress") if key in shared}
            if count_parameters(model) <= MOST_FOR_NEWTON and not has_encoder(model):
                own.setdefault("stages", [ObserverContinuation(), LevenbergMarquardt()])
            results[name] = fit(model, train, val, budget=budget, window=window, **own)
        if results[name].interrupted:
            break

    def misfit(name: str) -> float:
        y_hat = [run[2] for run in replay(results[name].model, given or records, window)]
        return -nrmse_fit([record.y for record in given or records], y_hat)

    rows = tuple(_row(name, result, tests, window) for name, result in results.items())
    return Comparison(rows, results, min(results, key=misfit))


def check_table_path(path: PathLike) -> str:
    return check_choice(f"the ending of {path}", Path(path).suffix.lower(), (".csv", ".json"))


def json_number(value: Any) -> Any:
    """JSON has no infinity, which is the error of a simulation that diverged."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _sizes(family: str, options: dict[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in family_of(family).sizes if name in options}


def _named(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping):
        named = {str(name): model for name, model in models.items()}
    else:
        named = {}
        for model in models if isinstance(models, list | tuple) else [models]:
            name = model if isinstance(model, str) else type(model).__name__
            named[f"{name} {len(named) + 1}" if name in named else name] = model
    if not named:
        raise LfrzooError(f"models is empty; name some of {', '.join(FAMILIES)}")
    return named


def _row(name: str, result: FitResult, tests: list[Dataset], window: int) -> dict[str, Any]:
    model, y = result.model, np.concatenate([record.y[window:] for record in tests])
    y_hat = np.concatenate([output[window:] for output in predict(model, tests, window)])
    return {
        "model": name,
        **{score.__name__: score(y, y_hat) for score in (bfr, nrmse_fit, rmse)},
        "parameters": count_parameters(model),
        **{size: getattr(model, size, None) for size in ("nx", "n_p", "nw")},
        "seconds": result.seconds,
    }
