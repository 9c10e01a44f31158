"""Tagged text in every layout: read, and written back with other tags. The sentences are model-labelled."""

import csv
import io
import json

import pytest
from cli.test_cli import records

import jfail
from jfail import crf
from jfail.tagger import Tagger, read_tagged
from jfail.tagger._metrics import are_span_tags, entity_scores

WORDS = [
    ["Mia", "Holt", "sailed", ",", "alone", "to", "Cork"],
    ['"', "Half", "is", "1/2", '"'],
    ["Tom", "left", "Bern"],
]
TAGS = [["B-PER", "I-PER", "O", "O", "O", "O", "B-LOC"], ["O"] * 5, ["B-PER", "O", "B-LOC"]]


def rows(pattern, tags, between="\n"):
    """A line for each word, from its sentence's number s, its own n, the word w and the tag t."""
    return between.join(
        "".join(pattern.format(s=s, n=n, w=w, t=t) + "\n" for n, (w, t) in enumerate(zip(*pair), 1))
        for s, pair in enumerate(zip(WORDS, tags), 1)
    )


def sheet(header, row_of, tags, **dialect):
    writer = csv.writer(stream := io.StringIO(), lineterminator="\n", **dialect)
    writer.writerows([header] * bool(header))
    for s, pair in enumerate(zip(WORDS, tags), 1):
        writer.writerows(row_of(s, n, w, t) for n, (w, t) in enumerate(zip(*pair), 1))
    return stream.getvalue()


def on_first_row(s, n, w, t):
    return f"Sentence: {s}" * (n == 1), w, t


def objects(tags, key="ner_tags"):
    return "".join(
        f'{{"id": 1.50,  "tokens": {json.dumps(w)}, "{key}": {json.dumps(t)} }}\n' for w, t in zip(WORDS, tags)
    )


def words_of(tags, make):
    return [[make(text=w, ner=t) for w, t in zip(*pair)] for pair in zip(WORDS, tags)]


LAYOUTS = {
    "plain": lambda tags: rows("{w}\t{t}", tags),
    "features between": lambda tags: rows("{w} NN I-NP {t}", tags),
    "numbered": lambda tags: rows("{n} {w} {t}", tags),
    "numbered, with no blank lines": lambda tags: rows("{n}\t{w}\t{t}", tags, ""),
    "notes after the tag": lambda tags: "# sent_id = a b c\n#\ta\tb\tc\td\n" + rows("{n}\t{w}\t{t}\t-\t-", tags),
    "ids before the word": lambda tags: rows("doc7 s{s} {s}-{n} {w} {t}", tags, ""),
    "tag first": lambda tags: rows("{t}\t{w}", tags),
    "header": lambda tags: "Token\tLabel\n" + rows("{w}\t{t}", tags),
    "header in another order": lambda tags: "tag word\n" + rows("{t} {w}", tags),
    "offsets": lambda tags: rows("{s}{n}0\t{s}{n}5\t{w}\t{t}", tags),
    "ranges": lambda tags: rows("{n}\t{w}\t{t}", tags).replace("2\tH", "2-3\tdu\t_\n2\tH"),
    "markup": lambda tags: "<s id=1>\n" + rows("{w}\t{t}", tags, "</s>\n<s>\n"),
    "documents": lambda tags: "doc\tword\ttag\n" + rows("d1\t{w}\t{t}", tags),
    "csv, a sentence a document": lambda tags: sheet(
        ["sent", "word", "tag", "doc"], lambda s, n, w, t: (0, w, t, s), tags
    ),
    "header for each sentence": lambda tags: "word\ttag\n" + rows("{w}\t{t}", tags, "word\ttag\n"),
    "csv, id on the first row": lambda tags: sheet(["Sentence #", "Word", "Tag"], on_first_row, tags),
    "csv, id on each row": lambda tags: sheet(["word", "sentence_id", "tag"], lambda s, n, w, t: (w, s, t), tags),
    "csv with empty rows": lambda tags: sheet(["sent", "word", "tag"], on_first_row, tags).replace(",O\n", ",O\n,,\n"),
    "csv with no header": lambda tags: sheet(None, lambda s, n, w, t: (f"Sentence: {s}", w, t), tags),
    "csv of pandas": lambda tags: sheet(["", "sentence", "word", "tag"], lambda s, n, w, t: (9 * s + n, s, w, t), tags),
    "csv, all quoted": lambda tags: sheet(["Satz", "Wort", "Art"], on_first_row, tags, quoting=csv.QUOTE_ALL),
    "csv with semicolons": lambda tags: "sep=;\n" + sheet(None, on_first_row, tags, delimiter=";"),
    "a spreadsheet's tabs": lambda tags: sheet(None, on_first_row, tags, delimiter="\t"),
    "slashed": lambda tags: "".join(" ".join(map("/".join, zip(*pair))) + "\n" for pair in zip(WORDS, tags)),
    "slashed, a word a line": lambda tags: rows("{w}/{t}", tags),
    "json lines": objects,
    "json array": lambda tags: json.dumps([{"tokens": w, "tags": t} for w, t in zip(WORDS, tags)], indent=2) + "\n",
    "json array under a key": lambda tags: json.dumps({"v": 1, "data": words_of(tags, dict)}) + "\n",
    "json words, a sentence a line": lambda tags: "".join(json.dumps(x) + "\n" for x in words_of(tags, dict)),
    "json pairs": lambda tags: json.dumps(words_of(tags, lambda **word: [*word.values()])) + "\n",
    "confidence": lambda tags: rows("{w}\t{t}\t0.9{n}", tags),
    "who labelled it": lambda tags: rows("{w}\t{t}\tmodel_{n}x", tags),
    "an empty inner layer": lambda tags: rows("{n}\t{w}\t{t}\tO", tags),
    "heads": lambda tags: rows("{n}\t{w}\t{t}\t{s}{n}", tags),
    "quotes as tags": lambda tags: "word\tpos\ttag\n" + rows("{w}\t{w}\t{t}", tags),
    "lemmas": lambda tags: rows("{w}\t{t}\t{w}-", tags),
    "unknown names": lambda tags: "Mot\tÉtiquette\n" + rows("{w}\t{t}", tags),
    "parts of speech too": lambda tags: "word pos gold\n" + rows("{w} NN {t}", tags),
    "ids last": lambda tags: sheet(["Ord", "Klass", "Mening"], lambda s, n, w, t: (w, t, s), tags, delimiter=";"),
    "ids last, no header": lambda tags: sheet(None, lambda s, n, w, t: (w, t, s), tags),
    "a title": lambda tags: "Names in the news\n\nword\ttag\n" + rows("{w}\t{t}", tags),
    "csv with a title": lambda tags: "Corpus,,\n,,\n" + sheet(["sent", "word", "tag"], on_first_row, tags),
    "csv with groups": lambda tags: "Source,,Labels\n" + sheet(["sent", "word", "tag"], on_first_row, tags),
    "declared": lambda tags: "# global.columns = NE ID FORM HEAD\n# a b\n" + rows("{t}\t{n}\t{w}\t0", tags),
    "comments with tabs": lambda tags: "## columns: CHAR\tTAG\n" + rows("{w}\t{t}", tags, "\n## next\tone\n"),
}


def tagged(text, **options):
    return read_tagged(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def test_conllu_skips_comments_ranges_and_empty_nodes():
    rows = [("1-2", "del", "_"), ("1", "de", "ADP"), ("2", "el", "_"), ("2.1", "x", "X"), ("3", "10 000", "NUM")]
    text = "# text\n" + "".join(f"{n}\t{word}\t_\t{tag}\tx{tag}" + "\t_" * 5 + "\n" for n, word, tag in rows) + "\n"
    assert tagged((text * 2).replace("\n", "\r\n").encode("utf-16")) == (
        [["de", "el", "10 000"]] * 2,
        [["ADP", None, "NUM"]] * 2,
    )
    assert tagged(text, column="xpos")[1] == [["xADP", "x_", "xNUM"]]
    with pytest.raises(jfail.FormatError, match="line 8: the line has 2 fields"):
        tagged(text + "1\ta\n")


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_column_files(gap):
    text = "-DOCSTART- -X- O\n\n# a comment, not a token\nEU NN B-ORG\n#tag NN B-new\n# SYM O\n\t\nit PR O\n".replace(
        " ", gap
    )
    assert tagged(text) == ([["EU", "#tag", "#"], ["it"]], [["B-ORG", "B-new", "O"], ["O"]])
    assert tagged("it A\n# #\n#win HT\nb _\n".replace(" ", gap)) == (
        [["it", "#", "#win", "b"]],
        [["A", "#", "HT", None]],
    )
    with pytest.raises(jfail.FormatError, match="line 2"):
        tagged("New York\tB\nLos Angeles\nis\tO\nbig\tO\n")
    assert tagged("a X O\nb Y O\n".replace(" ", gap), column=2)[1] == [["X", "Y"]]
    with pytest.raises(jfail.FormatError, match="line 3: the line has 1 fields, and most have 2"):
        tagged("a O\nb O\nc\n".replace(" ", gap))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_sentences(layout):
    text = LAYOUTS[layout](TAGS)
    assert tagged(text) == (WORDS, TAGS)
    assert tagged(("\ufeff" + text.replace("\n", "\r\n")).encode("utf-16-le")) == (WORDS, TAGS)


def test_each_layout_is_written_back_in_its_own_form(run):
    status, _, messages = run("train", "model", "text", text=LAYOUTS["notes after the tag"](TAGS) * 8)
    assert (status, "text begins, as word/tag:  Mia/B-PER  Holt/I-PER  sailed/O  ,/O" in messages) == (0, True)
    wrong = [[{"B-PER": "B-LOC", "I-PER": "I-LOC"}.get(tag, tag) for tag in tags] for tags in TAGS]
    for name, layout in LAYOUTS.items():
        status, output, messages = run("tag", "model", stdin=layout(wrong))
        assert (status, output, messages.count("\n"), "accuracy 80.00%" in messages) == (0, layout(TAGS), 1, True), name

    for untagged, expected in (
        (rows("{n}\t{w}", TAGS), rows("{n}\t{w}\t{t}", TAGS)),
        (
            sheet(["Sentence #", "Word"], lambda *x: on_first_row(*x)[:2], TAGS),
            sheet(["Sentence #", "Word", "tag"], on_first_row, TAGS),
        ),
        ('{"tokens": ["Tom", "left"] }\n', '{"tokens": ["Tom", "left"], "tags": ["B-PER", "O"] }\n'),
        (
            '{"words": ["Tom"], "ner": null}\n{"words": []}\n',
            '{"words": ["Tom"], "ner": null, "tags": ["B-PER"]}\n{"words": []}\n',
        ),
        ("Tom left, alone\nMia sailed, Tom left\n", None),
        ("and/or\n", None),
        ("Tom, Mia\nMia, Tom\n", None),
        (rows("{n}\t{w}\t_\t-", TAGS), rows("{n}\t{w}\t{t}\t-", TAGS)),
        (rows("_\t{w}", TAGS), rows("{t}\t{w}", TAGS)),
        ('{"tokens": ["Tom"], "space": [true]}\n', '{"tokens": ["Tom"], "space": [true], "tags": ["B-PER"]}\n'),
    ):
        status, output, messages = run("tag", "model", stdin=untagged)
        assert (status, messages) == (0, "")
        assert output == expected or (expected is None and output.startswith(untagged.split()[0].rstrip(",") + "\t"))
    _, output, messages = run("tag", "model", stdin='{"tokens": ["Tom"], "tags": [3]}\n')
    assert (json.loads(output), messages) == ({"tokens": ["Tom"], "tags": [3], "predicted_tags": ["B-PER"]}, "")

    # Nothing but the tagger's own tags is ever replaced.
    for pattern in ("{w}\t{w}", "{w}\t0.{n}", "{w}\tNN"):
        kept = [rows(x, TAGS).replace("is\tis", "is\tO") for x in (pattern, pattern + "\t{t}")]
        assert run("tag", "model", stdin=kept[0])[1:] == (kept[1], "")
    notes = sheet(["sent", "word", "notes"], lambda s, n, w, t: (s, w, ""), TAGS)
    expected = sheet(["sent", "word", "notes", "tag"], lambda s, n, w, t: (s, w, "", t), TAGS)
    assert run("tag", "model", stdin=notes)[1] == expected
    assert "--column xpos" in run("tag", "model", stdin=rows("{n}\t{w}\t_\tX" + "\t_" * 6, TAGS))[2]
    assert "more than one column: 2" in run("tag", "model", stdin=rows("{w}\t{t}\t{t}", TAGS))[2]


@pytest.mark.slow
def test_raw_text_is_cut_as_the_tagger_was_trained(run):
    def tokens(text):
        status, output, messages = run("tag", "model", stdin=text)
        assert (status, messages) == (0, "")
        return "/".join(line.split("\t")[0] for line in output.splitlines())

    run("train", "model", "text", text="王\tB-PER\n芳\tI-PER\n \tO\n来\tO\n了\tO\n\n" * 4)
    assert tokens("王芳来了\n芳 来\n来了吗\n") == "王/芳/来/了//芳/ /来//来/了/吗/"
    run("train", "model", "text", text="王芳\tB-PER\n昨天\tO\n来\tO\n了\tO\n\n" * 4)
    assert tokens("王芳昨天来了3次\n") == "王芳/昨天/来/了/3/次/"
    assert tokens("欧阳明月 昨天 来 了\n") == "欧阳明月/昨天/来/了/"


def test_integer_tags_stay_integers_and_named_columns_are_remembered(run):
    numbers = [[["O", "B-PER", "I-PER", "B-LOC"].index(tag) for tag in tags] for tags in TAGS]
    text = objects(numbers).replace('"tokens"', '"pieces"').replace('"id": 1.50', '"lemmas": ["x"]')
    assert tagged(text, word_column="Pieces") == (WORDS, numbers)
    assert tagged('{"tokens": ["a", "b", "c"], "labels": [-100, null, 2.0]}')[1] == [[None, None, 2]]
    assert run("train", "model", "text", "--word-column", "pieces", "--column", "ner_tags", text=text * 8)[0] == 0
    assert run("tag", "model", stdin=text.replace("[1, 2,", "[0, 0,"))[1] == text
    assert records(run("tag", "model", "text", "--json"))[0]["accuracy"] == 1
    assert Tagger.load("model").classes_ == [1, 2, 0, 3]


def test_remembered_columns_yield_to_a_file_of_another_layout(run):
    run("train", "model", "text", "--word-column", 2, "--column", 3, text=rows("{n}\t{w}\t{t}\tO", TAGS) * 8)
    for pattern in ("{w}\t{t}", "{n}\t{w}\t{t}\tO"):
        assert run("tag", "model", stdin=rows(pattern.replace("{t}", "_"), TAGS))[1:] == (rows(pattern, TAGS), "")
    assert run("tag", "model", stdin=rows("{w}\t{t}", TAGS))[1] == rows("{w}\t{t}", TAGS)


def test_a_doubt_names_the_columns_and_options_settle_it():
    nested = rows("{n}\t{w}\t{t}\tB-X", TAGS)
    with pytest.raises(jfail.JfailError, match=r"more than one column: 3 \('B-PER', .* or 4 \('B-X' .*--column"):
        tagged(nested)
    assert tagged(nested, column=3) == (WORDS, TAGS)
    assert tagged(nested, column=4, word_column=3)[0] == TAGS
    several = sheet(["sentence", "word", "pos", "tag"], lambda s, n, w, t: (s, w, "X", t), TAGS)
    assert (tagged(several), tagged(several, column="POS")[1][2]) == ((WORDS, TAGS), ["X"] * 3)
    with pytest.raises(jfail.JfailError, match=r"3 \('tag'\) or 4 \('label'\)"):
        tagged("id word tag label\n" + rows("{n} {w} a{n} b{n}", TAGS))
    with pytest.raises(jfail.JfailError, match="no column holds words"):
        tagged(sheet(["sentence_id", "tag"], lambda s, n, w, t: (s, t), TAGS))
    ragged = rows("{n} {w} {t} *", TAGS).replace("3 Bern B-LOC *", "3 Bern B-LOC * *")
    assert tagged(ragged, word_column=2, column=3) == (WORDS, TAGS)

    own_tags = [[{"O": "other"}.get(tag, "name") for tag in tags] for tags in TAGS]
    with pytest.raises(jfail.JfailError, match=r"words could be in more than one column.*--word-column"):
        tagged(rows("{t} {w}", own_tags))
    assert (
        tagged(rows("{t} {w}", own_tags), word_column=2)
        == tagged(rows("{t} {w}", own_tags), column=1)
        == (WORDS, own_tags)
    )


@pytest.mark.parametrize(
    ("text", "words", "tags"),
    [
        ('"\tO\n1,000\tO\n', ['"', "1,000"], ["O", "O"]),
        ("1 odd\n2 even\n3 odd\n4 even\n", ["1", "2", "3", "4"], ["odd", "even", "odd", "even"]),
        ("dogs N;PL\nran V;PST\n", ["dogs", "ran"], ["N;PL", "V;PST"]),
        ("a/b X\nc/d Y/Z\n", ["a/b", "c/d"], ["X", "Y/Z"]),
        ("word NN\ntag NN\n", ["word", "tag"], ["NN", "NN"]),
        ("Text NE\nist VAFIN\n", ["Text", "ist"], ["NE", "VAFIN"]),
        ('word\ttag\n"hi"\tO\n""\tO\n""""\tO\n', ['"hi"', '""', '"'], ["O"] * 3),
        ("I PRP\nX SYM\n", ["I", "X"], ["PRP", "SYM"]),
        ("{\tO\n}\tO\n", ["{", "}"], ["O", "O"]),
        ("a\tB\n \tO\nb\tB\n", ["a", " ", "b"], ["B", "O", "B"]),
        ("a,B-X,\nb,O,\n", ["a", "b"], ["B-X", "O"]),
        ("a DT B-NP O\nb NN I-NP B-X\n", ["a", "b"], ["O", "B-X"]),
        ("a DT B-NP\nb NN I-NP\n", ["a", "b"], ["B-NP", "I-NP"]),
        ("a NN O\nb VB O\n", ["a", "b"], ["O", "O"]),
        ("2019 CD B-DATE\n2019 CD I-DATE\n", ["2019", "2019"], ["B-DATE", "I-DATE"]),
    ],
)
def test_what_only_resembles_another_layout_is_read_word_first_and_tag_last(text, words, tags):
    assert tagged(text) == ([words], [tags])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("word,tag\nAnn,B-x\n,,O\nran,O\n", {}, "line 3: .* put quotes around a field that holds ','"),
        ("word,tag\nAnn,B-x\n,O\n", {}, "line 3: the word is empty"),
        ("text,labels\nAnn ran,B-x O\nIt fell,O O\n", {}, "whole sentence"),
        ("word\ttag\nAnn\tO\n", {"column": "ner"}, "or one of 'word', 'tag'"),
        ("id,text\n1,Tom left Bern today\n2,Mia sailed to Cork\n", {}, "whole sentence"),
        ("Ann\tO\n", {"column": "ner"}, "no header"),
        ("Ann\tO\n", {"column": 1, "word_column": 1}, "both the words and the tags"),
        ("a/X b/Y c/Z c/Z d\n", {}, "line 1: 'd' is not a word/TAG"),
        ("a/X b/Y\n", {"column": 2}, "has no columns"),
        ('{"tokens": ["a", "b"], "tags": ["O"]}', {}, "'tags' has 1 tags, for 2 words"),
        ('{"tokens": ["a"], "tags": ["O"]}\n{"tokens": ["a"', {}, "line 2: the line is no whole JSON object"),
        ('[{"tokens": ["a"], "tags": ["O"]}', {}, "the JSON is damaged"),
        ('[{"tokens": ["a"], "tags": ["O"]}, 3]', {}, "a sentence is"),
        ("sentence,word,tag\n", {}, "no sentences"),
        ('{"text": "a b", "spans": [[0, 1, "x"]]}', {}, "no object has a list of words"),
        ('{"tokens": ["a"], "tags": [0.5]}', {}, "a tag is 0.5"),
    ],
)
def test_refusals_name_their_cause(text, options, message):
    with pytest.raises(jfail.JfailError, match=message):
        tagged(text, **options)


def test_too_many_tags_or_words_are_refused(run):
    text = "".join(f"w{at}\tt{at}\n" + "\n" * (at % 9 == 0) for at in range(10_001))
    assert (
        "10,001 different tags, past the limit of 10,000. Check that they are not the words"
        in run("train", "m", "text", text=text)[2]
    )
    with jfail.limits(sentence_length=6):
        for layout in LAYOUTS.values():
            with pytest.raises(jfail.LimitError, match="the sentence has at least 7 words"):
                tagged(layout(TAGS))
        with pytest.raises(jfail.LimitError, match=r"X\[0\] has at least 7 words"):
            Tagger().fit([[["a"]] * 7], [["x"] * 7])
    with jfail.limits(tags=2), pytest.raises(jfail.LimitError, match="3 different tags"):
        Tagger().fit([[["a"]] * 3], [["x", "y", "z"]])


@pytest.mark.parametrize("style", ["{kind}-{place}", "{kind}_{place}", "{place}:{kind}", "{lower}-{kind}"])
def test_span_tags_in_other_styles(style):
    def restyled(rows):
        return [
            [x if x == "O" else style.format(place=x[0], lower=x[0].lower(), kind=x[2:]) for x in row] for row in rows
        ]

    names, wrong = ["O", "B-PER", "I-PER", "B-LOC"], [["B-PER", *tags[1:]] for tags in TAGS]
    assert crf.bio_bans(*restyled([names])) == crf.bio_bans(names)
    assert are_span_tags(*restyled([names]))
    assert entity_scores(restyled(wrong), restyled(TAGS)) == pytest.approx({"precision": 0.8, "recall": 1, "f1": 8 / 9})
    assert not are_span_tags(["NN", "NN-S", "V-B"])
