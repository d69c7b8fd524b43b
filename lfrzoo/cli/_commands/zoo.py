"""List the trained models, show one's card, or save it as a model file.

lfrzoo zoo
lfrzoo zoo silverbox --out silverbox.json
"""

import argparse

from ..._errors import LfrzooError
from ..._text import text_table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the model whose card to show")
    parser.add_argument("--out", metavar="FILE", help="save that model here")


def run(args: argparse.Namespace) -> None:
    from ... import zoo
    from ...io._model_file import save

    if args.name is not None:
        print(zoo.card(args.name))
        if args.out:
            save(zoo.load(args.name), args.out)
    elif args.out:
        raise LfrzooError(f"--out needs a model's name; choose one of {', '.join(zoo.names())}")
    else:
        rows = []
        for card in map(zoo.card, zoo.names()):
            scores = " / ".join(f"{value:.4g}" for value in card.scores.values())
            rows.append([card.name, card.system, card.metric, scores])
        print(text_table(["name", "system", "metric", "test score"], rows))
