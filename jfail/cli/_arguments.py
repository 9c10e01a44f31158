"""The commands' arguments."""

from __future__ import annotations

import argparse
import itertools
import math
import re
import sys
from collections.abc import Sequence

import jfail
from jfail._base.defaults import DEFAULT_BEAM
from jfail._base.limits import DEFAULTS

_FILE = "an ARPA model, an OpenFst file or FAR, an HTK or Kaldi lattice, or jfail's saved form; - is standard input"
_MODEL = "an ARPA model, an OpenFst model or jfail's saved form, compressed or not"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="jfail",
        description="Exact sums over weighted automata with failure (backoff) arcs. Formats are recognised by content.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jfail {jfail.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {}

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        parsers[name] = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
        )
        return parsers[name]

    _add_estimate_options(command("estimate", "make a Kneser-Ney n-gram model from text with one sentence a line"))

    score = command("score", "score sentences under a model, summing over every filling of their blanks")
    score.add_argument("model", metavar="MODEL", help=_MODEL)
    score.add_argument(
        "sentences", metavar="SENTENCE", nargs="*", default=[], help="by default, each line of standard input"
    )
    score.add_argument(
        "--blank", metavar="WORD", help="what stands for any word (default: _, unless the model has that word)"
    )
    score.add_argument("--top", type=_count, default=5, metavar="N", help="words to list for each blank (default: 5)")
    score.add_argument("--log10", action="store_true", help="print log10, as KenLM and SRILM do, and not natural logs")
    score.add_argument("--per-word", action="store_true", help="list each word's score, in sentences without blanks")

    perplexity = command("perplexity", "measure a model's perplexity on a text with one sentence a line")
    perplexity.add_argument("model", metavar="MODEL", help=_MODEL)
    perplexity.add_argument("files", metavar="FILE", nargs="*", default=[], help="by default, standard input")

    rescore = command("rescore", "replace the language model scores of lattices, exactly")
    rescore.add_argument("model", metavar="MODEL", help=_MODEL)
    rescore.add_argument(
        "lattices",
        metavar="LATTICE",
        nargs="+",
        help="HTK, Kaldi (also ark:FILE, scp:FILE), OpenFst, FAR or saved; - is standard input",
    )
    rescore.add_argument("--nbest", type=_count, default=0, metavar="N", help="list the N best distinct word sequences")
    rescore.add_argument("--posteriors", action="store_true", help="list each word's posterior count")
    rescore.add_argument(
        "--old-model", metavar="MODEL", help="the model inside a Kaldi or OpenFst lattice's scores, to subtract"
    )
    rescore.add_argument(
        "--old-scores",
        choices=["best", "exact", "keep"],
        help="what the lattices hold of it: the best path with backoff as epsilons (as in Kaldi), or exact scores; "
        "keep adds the new model to their scores as they are",
    )
    rescore.add_argument(
        "--filler",
        action="append",
        default=[],
        metavar="WORD",
        help="a pause or noise, hidden from the models; give it for each",
    )
    rescore.add_argument("--text", action="store_true", help="print `key words` lines, for scoring scripts")
    rescore.add_argument("--ctm", action="store_true", help="print a CTM: each word's time and confidence")
    rescore.add_argument(
        "--frame-seconds",
        type=_positive,
        metavar="X",
        help="Kaldi's frame (default: 0.01; most chain models have 0.03)",
    )
    rescore.add_argument(
        "--node-times",
        choices=["start", "end"],
        help="HTK: which end of its word a node's time is (default: start for Sphinx)",
    )
    rescore.add_argument(
        "--write", metavar="OUTPUT", help="write the rescored lattices: ark:FILE, ark,t:FILE, FILE.slf or FOLDER/"
    )
    rescore.add_argument(
        "--to", choices=["kaldi", "kaldi-text", "slf"], help="their format, if OUTPUT does not show it"
    )
    rescore.add_argument("--lattice-symbols", metavar="FILE", help="the lattices' table, if not that of --symbols")

    _add_decode_options(
        decode := command("decode", "decode a CTC network's outputs under a model of tokens or of words")
    )

    mix = command("mix", "interpolate n-gram models into one")
    mix.add_argument("models", metavar="MODEL", nargs="+", help=_MODEL)
    shares = mix.add_mutually_exclusive_group()
    shares.add_argument(
        "--weights",
        type=lambda text: [*map(_finite, filter(None, text.split(",")))],
        metavar="W W ...",
        help="each model's share; they sum to 1 (default: equal)",
    )
    shares.add_argument("--tune", metavar="TEXT", help="choose the shares that suit these held-out sentences")
    prune = command("prune", "shrink an n-gram model, keeping the n-grams that matter most")
    prune.add_argument("model", metavar="MODEL", help=_MODEL)
    goal = prune.add_mutually_exclusive_group(required=True)
    goal.add_argument("--size", type=_at_least_one, metavar="N", help="keep at most N n-grams, the unigrams included")
    goal.add_argument("--threshold", type=_finite, metavar="T", help="drop those worth a smaller share of perplexity")
    for each in (mix, prune):
        each.add_argument("--output", "-o", metavar="FILE", required=True, help="the model to write")
        each.add_argument("--to", choices=["arpa", "jfail"], help="default: ARPA, unless FILE ends in .jfail")

    train = command("train", "train a CRF tagger on CoNLL-U, columns, CSV, word/TAG or JSON Lines")
    train.add_argument("model", metavar="MODEL", help="the file to write")
    train.add_argument("files", metavar="FILE", nargs="+", help="tagged sentences; - is standard input")
    train.add_argument("--dev", action="append", default=[], metavar="FILE", help="sentences that tell when to stop")
    for flag, name, kind, meaning in (
        ("--order", "order", _count, "the most tags of history (default: 2)"),
        ("--min-count", "min_count", _count, "how often a tag n-gram must occur to get a weight (default: 2)"),
        ("--c1", "c1", _finite, "the L1 penalty (default: 0)"),
        ("--c2", "c2", _finite, "the squared L2 penalty (default: 0.02)"),
        ("--max-iterations", "max_iterations", _count, "passes over the data (default: 15)"),
        ("--learning-rate", "learning_rate", _positive, "Adagrad's (default: 0.7)"),
        ("--dropout", "dropout", _finite, "how often training hides a rare feature (default: 0.4)"),
        ("--seed", "random_state", _count, "the same one gives the same tagger (default: 0)"),
    ):
        train.add_argument(flag, dest=name, type=kind, metavar="N" if kind is _count else "X", help=meaning)
    train.add_argument(
        "--bio", action=argparse.BooleanOptionalAction, help="allow only well-formed spans (default: if the data has)"
    )

    tag = command("tag", "tag such files or plain text, and score against any tags that they have")
    tag.add_argument("model", metavar="MODEL", help="what `jfail train` wrote")
    tag.add_argument("files", metavar="FILE", nargs="*", default=[], help="by default, standard input")
    tag.add_argument("--json", action="store_true", help="print only each file's scores, as one JSON object a line")
    for each in (train, tag):
        each.add_argument(
            "--column",
            help="the tags': a number from 1, or a name such as xpos (default: by content; in `tag`, as trained)",
        )
        each.add_argument("--word-column", metavar="COLUMN", help="the words', likewise")
        formats = ["conllu", "columns", "csv", "slashed", "jsonl", *["text"] * (each is tag)]
        each.add_argument("--format", choices=formats, help="if the content should not tell")

    pathsum = command("pathsum", "sum over all the paths of an automaton, cyclic or not")
    pathsum.add_argument("file", metavar="FILE", help=_FILE)
    pathsum.add_argument(
        "--semiring",
        choices=["log", "maxplus", "tropical", "real", "boolean", "counting"],
        default="log",
        help="log and maxplus print natural-log scores, tropical a cost, real a probability (default: log)",
    )
    pathsum.add_argument(
        "--algorithm",
        choices=["auto", "wavefront", "general", "ring", "memo", "expand"],
        default="auto",
        help="only auto, the default, takes cycles",
    )

    info = command("info", "measure an automaton and predict each algorithm's cost")
    info.add_argument("file", metavar="FILE", help=_FILE)
    info.add_argument(
        "--check-sums", action="store_true", help="name the histories whose probabilities do not sum to 1"
    )

    convert = command("convert", "write an automaton in jfail's saved form, as ARPA or as OpenFst text")
    convert.add_argument("file", metavar="FILE", help=_FILE)
    convert.add_argument("output", metavar="OUTPUT", help="- is standard output")
    convert.add_argument(
        "--to",
        choices=["jfail", "arpa", "fst"],
        help="default: as OUTPUT ends in .jfail, or .arpa or .lm; else OpenFst text",
    )
    convert.add_argument("--normalise", action="store_true", help="make each history's probabilities sum to 1 first")
    convert.add_argument("--expand", action="store_true", help="replace the failure arcs by the arcs they stand for")
    convert.add_argument("--write-symbols", metavar="FILE", help="where to put the symbol table for fstcompile")

    draw = command("draw", "draw an automaton with Graphviz")
    draw.add_argument("file", metavar="FILE", help=_FILE)
    draw.add_argument(
        "output", metavar="OUTPUT", nargs="?", default="-", help="a .svg, .png, .pdf or .dot file (default: print DOT)"
    )
    draw.add_argument("--best-path", action="store_true", help="colour the best path")
    draw.add_argument("--marginals", action="store_true", help="show each arc's marginal")

    for each in (score, perplexity, rescore, decode, pathsum, info):
        each.add_argument("--json", action="store_true", help="print one JSON object a line")
    for each in (score, perplexity, rescore, decode):
        each.add_argument("--unknown", metavar="WORD", help="the model's word for those that it lacks (default: <unk>)")
    for each in (score, perplexity, parsers["estimate"]):
        each.add_argument("--keep-empty", action="store_true", help="read a blank line as the empty sentence")
    for each in (convert, draw):
        each.add_argument("--key", help="which lattice of a Kaldi archive or a FAR")
    for each in (decode, train, tag):
        each.add_argument("--jobs", type=_at_least_one, metavar="N", help="use at most N cores (default: all)")
    for name, each in parsers.items():
        each.add_argument("--no-cache", action="store_true", help="neither read nor keep compiled code between runs")
        group = each.add_argument_group("reading")
        if name not in ("estimate", "train", "tag"):
            _add_automaton_options(group, lattices=name not in ("score", "perplexity", "decode", "mix", "prune"))
        _add_text_options(group)
        # The symbol tables read so far, by path, and the options that have applied to some file.
        each.set_defaults(tables={None: None}, used=set(), quiet=False)

    # Options may stand between positional arguments, which argparse allows only below the level of subcommands.
    arguments = _with_values_attached(list(sys.argv[1:] if argv is None else argv))
    if arguments and arguments[0] in parsers:
        options = parsers[arguments[0]].parse_intermixed_args(arguments[1:], argparse.Namespace(command=arguments[0]))
        if options.command == "rescore" and _lists_too_much(options):
            rescore.error("--text and --ctm print nothing else; with --json, --ctm joins --nbest and --posteriors")
        if options.command == "decode" and options.tune:
            given = {options.lm_scale, options.token_bonus, options.word_bonus} - {None}
            if given or options.references is None:
                decode.error("--tune needs --references, and chooses the scale and the bonus itself")
        return options
    return parser.parse_args(arguments)


def _with_values_attached(arguments: list[str]) -> list[str]:
    """Joins some options to their values, which argparse could not tell from options or from files."""
    for at in reversed(range(len(arguments))):
        if (flag := arguments[at]) not in ("--filler", "--prune", "--weights", "--beam"):
            continue
        numbers = [*itertools.takewhile(re.compile(r"-?[0-9.,]+(e-?[0-9]+)?").fullmatch, arguments[at + 1 :])]
        if flag == "--filler" and at + 1 < len(arguments):  # Such as -pau-.
            arguments[at : at + 2] = [f"{flag}={arguments[at + 1]}"]
        elif flag in ("--prune", "--weights") and numbers:
            arguments[at : at + 1 + len(numbers)] = [f"{flag}={','.join(numbers)}"]
        elif flag == "--beam" and not numbers:
            arguments[at] = f"{flag}={DEFAULT_BEAM}"
    return arguments


def _add_estimate_options(estimate: argparse.ArgumentParser) -> None:
    estimate.add_argument("output", metavar="OUTPUT", help="the model to write; .gz, .bz2 and .xz are compressed")
    estimate.add_argument("texts", metavar="TEXT", nargs="*", default=[], help="by default, standard input")
    estimate.add_argument(
        "--order", type=_at_least_one, default=3, metavar="N", help="the most words in an n-gram (default: 3)"
    )
    estimate.add_argument(
        "--prune",
        type=lambda text: [*map(_count, text.split(","))],
        default=[],
        metavar="N N ...",
        help="for each order from 1, drop n-grams with at most this count; the last stands for those above too",
    )
    estimate.add_argument(
        "--units",
        choices=["words", "characters"],
        help="characters have | for the space (default: words, unless --tokens are characters)",
    )
    estimate.add_argument("--tokens", metavar="FILE", help="a network's, as for `decode`; each gets a probability")
    estimate.add_argument("--language", metavar="NAME", help="which list of a multilingual --tokens")
    estimate.add_argument("--to", choices=["arpa", "jfail"], help="default: ARPA, unless OUTPUT ends in .jfail")


def _add_decode_options(decode: argparse.ArgumentParser) -> None:
    decode.epilog = "The search is exact where that is affordable. Otherwise it uses a beam, and says so."
    decode.add_argument("model", metavar="MODEL", help=_MODEL)
    decode.add_argument(
        "emissions", metavar="EMISSIONS", nargs="+", help=".npy or .npz with [frames, columns] natural logs or logits"
    )
    decode.add_argument(
        "--tokens", metavar="FILE", required=True, help="each column's token: one a line, JSON, or a model's folder"
    )
    decode.add_argument("--language", metavar="NAME", help="which list of a multilingual --tokens")
    decode.add_argument(
        "--blank", metavar="COLUMN", help="a number, -1 for the last, or a token; default: <blank>, <blk> or <pad>"
    )
    decode.add_argument(
        "--time-first", action=argparse.BooleanOptionalAction, help="whether a batch is [frames, batch, columns]"
    )
    decode.add_argument("--units", choices=["tokens", "words"], help="what the model is of, if its words do not tell")
    decode.add_argument(
        "--lm-scale",
        type=_finite,
        metavar="X",
        help="the model's weight (default: 0.2 for tokens, 0.25 to 0.5 for words)",
    )
    decode.add_argument(
        "--token-bonus",
        type=_finite,
        metavar="X",
        help="added for each token of a token model; raise it if tokens go missing (default: from the model)",
    )
    decode.add_argument("--times", action="store_true", help="list each token's or word's first frame, and its end")
    decode.add_argument("--frame-seconds", type=_positive, metavar="X", help="list those times in seconds")
    search = decode.add_mutually_exclusive_group()
    search.add_argument("--beam", type=_at_least_one, metavar="N", help="keep only N hypotheses; 50 if N is left out")
    search.add_argument("--exact", action="store_true", help="use no beam, however long it takes")
    decode.add_argument("--references", metavar="FILE", help="the right texts, for word and character error rates")
    decode.add_argument("--tune", action="store_true", help="choose the scale and the bonus on those references")

    words = decode.add_argument_group("under a model of words")
    words.add_argument("--word-bonus", type=_finite, metavar="X", help="added to the score for each word (default: 1)")
    words.add_argument("--lexicon", metavar="FILE", help="a word and its tokens on each line (default: its characters)")
    words.add_argument(
        "--unknown-penalty",
        type=_penalty,
        metavar="X",
        help="the cost of each letter of a word that the model lacks; inf allows none (default: from the model)",
    )
    words.add_argument("--boost", metavar="FILE", help="a phrase a line, and after a tab its boost (default: 10)")


def _lists_too_much(options: argparse.Namespace) -> bool:
    more = options.nbest or options.posteriors
    return bool((more or options.json or options.ctm) if options.text else options.ctm and more and not options.json)


def _add_automaton_options(group: argparse._ActionsContainer, *, lattices: bool) -> None:
    group.add_argument(
        "--failure-label", metavar="LABEL", help="OpenFst: 0 for OpenGrm NGram, or none (default: #0, <phi> or -1)"
    )
    group.add_argument("--symbols", metavar="FILE", help="an OpenFst symbol table or Kaldi's words.txt")
    group.add_argument(
        "--acceptor", action=argparse.BooleanOptionalAction, help="OpenFst text: whether a fourth field is a weight"
    )
    group.add_argument(
        "--labels", choices=["names", "numbers"], help="OpenFst and Kaldi text: what all-digit labels are"
    )
    group.add_argument(
        "--side",
        choices=["input", "output"],
        help="a transducer's words (default: output in lattices to rescore, else input)",
    )
    if lattices:
        group.add_argument("--acoustic-scale", type=_finite, metavar="X", help="default: the lattice's, else 1")
        group.add_argument("--lm-scale", type=_finite, metavar="X", help="default: the lattice's, else 1")
        group.add_argument(
            "--word-penalty",
            type=_finite,
            metavar="X",
            help="added to the log score for each word, so a negative X favours fewer words: HTK's sign, and the "
            "opposite of Kaldi's; default: the lattice's, else 0",
        )
        group.add_argument(
            "--pronunciation-scale", type=_finite, metavar="X", help="HTK: default: the lattice's, else 1"
        )


def _add_text_options(group: argparse._ActionsContainer) -> None:
    group.add_argument("--encoding", metavar="NAME", help="of text that is not UTF-8 and has no byte-order mark")
    group.add_argument(
        "--limit",
        type=_limit,
        action="append",
        default=[],
        metavar="NAME=N",
        help=f"change a limit: {', '.join(DEFAULTS)}",
    )


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _at_least_one(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def _finite(text: str) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number such as 0.1")


def _positive(text: str) -> float:
    if _finite(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number such as 0.01")
    return float(text)


def _penalty(text: str) -> float:
    if text == "inf":
        return math.inf
    if _finite(text) < 0:
        raise argparse.ArgumentTypeError(f"{text!r} is negative; give a cost of 0 or more, such as 2, or inf")
    return float(text)


def _limit(text: str) -> tuple[str, int]:
    name, _, value = text.partition("=")
    if name not in DEFAULTS:
        raise argparse.ArgumentTypeError(f"there is no limit {name!r}; choose from {', '.join(DEFAULTS)}")
    return name, _count(value.replace("_", "").replace(",", ""))
