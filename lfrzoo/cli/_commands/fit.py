"""Learn a model from records, and save it.

    lfrzoo fit rig.csv --u current --y speed --out rig.json
    lfrzoo fit train.mat --u u --y y --d p:0 --nx 5 --np 3 --val val.mat --out rig.json
    lfrzoo fit rig.csv --physics rig.toml --out rig.json

It prints what to check against the rig: steady gains, time constants, dead time and warnings.
Ctrl-C, SIGTERM or SIGHUP stops the search and saves the best model so far.
"""

import argparse
import warnings

from ..._errors import LfrzooWarning
from ..._text import printable, text_table
from ...search._defaults import FAMILIES
from .._outputs import check_outputs, score, score_table, summary, write_report
from .._search import add_search_arguments, read_training, search_options
from .._signals import say


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="where to save the model")
    parser.add_argument("--report", metavar="FILE", help="also write an HTML report")
    parser.add_argument("--family", choices=FAMILIES, default="lfr", help="default: %(default)s")
    parser.add_argument("--physics", metavar="FILE", help="fit the equations in this TOML file")
    parser.add_argument(
        "--residual",
        action=argparse.BooleanOptionalAction,
        help="learn what those lack (default: if that wins)",
    )
    parser.add_argument("--candidates", action="store_true", help="also list every model tried")
    add_search_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from ...diagnostics._disturbances import without_glitches
    from ...diagnostics._judge import judge
    from ...io._model_file import save
    from ...models._physics import Physics
    from ...search._identify import identify
    from ...training._result import candidate_table

    inputs = [*args.files, *(args.val or ()), *filter(None, [args.physics])]
    check_outputs(inputs, args.out, report=args.report)
    if physics := args.physics and Physics.from_toml(args.physics):
        names = {"u": physics.inputs, "y": physics.output_names, "d": physics.measured}
        vars(args).update({group: getattr(args, group) or list(names[group]) for group in names})
    train, val = read_training(args)
    with search_options(args) as options:
        options |= {"family": args.family, "model": physics or None, "residual": args.residual}
        result = identify(train, val, **options)
        save(result.model, args.out)
    if result.interrupted:
        say(f"stopped early; the best model so far is saved as {args.out}")
    groups = {"training": without_glitches(train, result.set_aside)}
    groups |= {"validation": val} if val else {}
    windows = {name: min(args.window, max(map(len, group)) // 2) for name, group in groups.items()}
    verdict = judge(result, val or train, train, min(windows.values()), rival=False)
    with warnings.catch_warnings(action="ignore", category=LfrzooWarning):  # The verdict has them.
        scores = {
            name: score(result.model, records, windows[name], verdict.trial.horizon)
            for name, records in groups.items()
        }
    blocks = [summary(verdict), score_table(scores)]
    if args.candidates:
        blocks.append(text_table(*candidate_table(result.candidates)))
    ending = f"{result.model._summary()[0]}\n{result.status[-1]}; {result.seconds:.1f} s in all"
    print(*blocks, f"{ending}\nSaved {printable(args.out)}", sep="\n\n", flush=True)
    write_report(args, result, val or train, train)
    return 130 if result.interrupted else 0
