"""Decoding with no options: in other scripts, from other toolkits' vocabularies, and at length.

The sentences are model-written.
"""

import io
import itertools
import json
import unicodedata
import warnings

import numpy as np
import pytest
from peak import run_with_peak

import jfail
from jfail import ctc
from jfail._files.io.source import open_source
from jfail.ctc import _text_sums
from jfail.ctc._decoding.columns import Columns
from jfail.ngrams import Writing

LETTERS = [*"abcdefghijklmnopqrstuvwxyz"]
ENGLISH = "the old miller counted the sacks\nthe miller slept"
JAPANESE = "私 は 毎朝 新聞 を 読む\n彼 は 新聞 を 買う"


def nfd(text):
    return unicodedata.normalize("NFD", text)


def model_of(text, **options):
    with warnings.catch_warnings(action="ignore"):
        return jfail.estimate([line.split() for line in text.split("\n")] * 3, 2, **options)


def heard(tokens, said, blank=0):
    """A frame for each token, and two blanks. Of a pair, the network slightly prefers the first, which is wrong."""
    logits = np.zeros((3 * len(said), max(len(tokens), blank + 1)), np.float32)
    logits[:, blank] = 9
    for at, token in enumerate(said):
        logits[3 * at, blank] = 0
        for rank, each in enumerate(token if isinstance(token, tuple) else [token]):
            logits[3 * at, tokens.index(each)] = 9 - 0.15 * rank
    return logits


def misheard(text, right, wrong):
    """Spells a text, and doubts the last occurrence of one letter."""
    said = [*text.replace(" ", "|")]
    said[text.rindex(right)] = wrong, right
    return said


def alphabet_of(said):
    return ["<blank>", *sorted({x for token in said for x in (token if isinstance(token, tuple) else [token])})]


WORD_CASES = {
    "japanese": (JAPANESE, misheard("私は毎朝新聞を読む", "聞", "間"), "私は毎朝新聞を読む"),
    "japanese with a space": (JAPANESE, misheard("私は 新聞を買う", "聞", "間"), "私は 新聞を買う"),
    "thai": ("ฉัน กิน ข้าว\nเขา กิน ปลา", misheard("ฉันกินข้าว", "ก", "ถ"), "ฉันกินข้าว"),
    "azerbaijani capitals": ("qız kitabı aldı\nbir qız", misheard("QIZ KİTABI ALDI", "İ", "I"), "qız kitabı aldı"),
    "turkish model in capitals": ("ILIK BİR KIŞ", misheard("ılık bir kış", "i", "ı"), "ILIK BİR KIŞ"),
    "greek capitals": ("ο δρόμος της σοφίας", misheard("Ο ΔΡΟΜΟΣ ΤΗΣ ΣΟΦΙΑΣ", "Φ", "Θ"), "ο δρόμος της σοφίας"),
    "german capitals": ("die große straße", misheard("DIE GROSSE STRASSE", "A", "U"), "die große straße"),
    "korean jamo": ("오늘 날씨 좋다", misheard(nfd("오늘 날씨 좋다"), "ᄃ", "ᄐ"), "오늘 날씨 좋다"),
    "czech model in NFD": (nfd("žlutý kůň běží"), misheard("žlutý kůň běží", "ě", "e"), "žlutý kůň běží"),
    "tones apart": ("viết chậm", [*"viê\u0301t|ch", ("a", "â"), *"\u0323m"], "viết chậm"),
    "subword-nmt": (ENGLISH, ["the", "mil@@", ("lar", "ler"), "sl@@", "ept", "zz@@", "ler"], "the miller slept zzler"),
    "end marks": (ENGLISH, ["the</w>", "mil", ("lar</w>", "ler</w>"), "slept</w>"], "the miller slept"),
    "lines": (ENGLISH, ["_the", "_mil", ("lar", "ler"), "_slept"], "the miller slept"),
    "bytes": ("el niño come", ["▁el", "▁ni", "<0xC3>", ("<0xB3>", "<0xB1>"), "o", "▁come"], "el niño come"),
    "gpt-2": ("el niño come", ["Ġel", "Ġni", "Ã", ("³", "±"), "o", "Ġcome"], "el niño come"),
    "bert on japanese": (JAPANESE, [*misheard("彼は新聞を買う", "聞", "間"), "ok", "##ay"], "彼は新聞を買う okay"),
}


@pytest.mark.parametrize("case", WORD_CASES)
@pytest.mark.quick_cases("japanese$|subword|azerbaijani")
@pytest.mark.filterwarnings("ignore:The tokens, whose letters")
def test_a_model_of_words_mends_the_text(case):
    text, said, expected = WORD_CASES[case]
    tokens = alphabet_of(said)
    assert ctc.decode(model_of(text), [heard(tokens, said)], tokens, beam=8)[0].text == expected


@pytest.mark.parametrize("case", ["japanese", "azerbaijani capitals", "korean jamo", "czech model in NFD"])
@pytest.mark.quick_cases("korean")
def test_a_model_estimated_for_the_tokens_mends_it_too(case):
    text, said, expected = WORD_CASES[case]
    tokens = alphabet_of(said)
    (result,) = ctc.decode(model_of(text, tokens=[*tokens, *"彼買うB"]), [heard(tokens, said)], tokens)
    assert ctc.error_rates([result.text], [expected])[:2] == (0, 0)


@pytest.mark.slow
def test_a_capital_with_two_small_letters_under_a_model_of_characters():
    said = [*"ΣΟΦΟΣ|ΦΩΣ"]
    tokens = alphabet_of(said)
    assert ctc.decode(model_of("σοφος φως", units="characters"), [heard(tokens, said)], tokens)[0].text == "σοφος φως"


def test_models_that_cut_text_otherwise_are_refused():
    for model, said, message in (
        (model_of("新 聞 | を | 読 む"), [*"新聞を読む"], "the separator '|' between words"),
        (model_of(" ".join(nfd("été"))), [*"été"], "only the model writes 'é' in parts"),
        (model_of("é t é"), [*nfd("été")], "only the network writes 'é' in parts"),
    ):
        with pytest.raises(jfail.JfailError, match=message):
            ctc.decode(model, [heard(alphabet_of(said), said)], alphabet_of(said))
    assert "|" not in model_of(JAPANESE, units="characters").symbols
    assert "新" in model_of(JAPANESE, tokens=["<blank>", "▁ok", *sorted(set(JAPANESE) - {" ", "\n"})]).symbols
    with pytest.raises(jfail.JfailError, match="one of characters"):
        ctc.BeamDecoder.from_model(model_of(ENGLISH, units="characters"), ["-", "|", *LETTERS], 0)


@pytest.mark.parametrize(
    ("text", "reference", "expected"),
    [
        ("私は新間", "私 は 新聞", (1, 1, 4, 4)),
        ("我用 iphone 拍", "我 用 iPhone拍", (0, 0, 4, 9)),
        (nfd("kůň běží"), "kůň běží", (0, 0, 2, 8)),
        ("ılık bir", "ILIK BİR", (0, 0, 2, 8)),
        ("ilik bir", "ılık bir", (1, 2, 2, 8)),
        ("της straße", "ΤΗΣ STRASSE", (0, 0, 2, 11)),
    ],
)
def test_error_rates(text, reference, expected):
    assert ctc.error_rates([text], [reference]) == expected


@pytest.mark.parametrize(
    ("text", "tokens"),
    [
        ("# An alphabet.\n#\n \na\n\\#\n# The end\n", [" ", "a", "#"]),
        ("#\n##a\n", ["#", "##a"]),
        ("| 90\n# 70\nb 80 #fairseq:overwrite\n", ["|", "#", "b"]),
        ('{"1": "a", "0": "-"}', ["-", "a"]),
        ('{"a": "1", "-": 0.0}', ["-", "a"]),
        ('{"vocabulary": [" ", "a"]}', [" ", "a"]),
        ('```json\n["a"]\n```', "code fence"),
        ('// tokens\n{"a": 0}', "a comment"),
    ],
)
def test_token_lists(text, tokens):
    if isinstance(tokens, list):
        assert ctc.read_tokens(io.BytesIO(text.encode())) == tokens
    else:
        with pytest.raises(jfail.FormatError, match=tokens):
            ctc.read_tokens(io.BytesIO(text.encode()))


def test_a_hugging_face_folder(tmp_path):
    with pytest.raises(jfail.JfailError, match="has none of"):
        ctc.read_tokens(tmp_path)
    config = {"word_delimiter_token": "+", "added_tokens_decoder": {"4": {"content": "</s>"}}}
    files = {"vocab": {"+": 0, "a": 1, "[PAD]": 2}, "added_tokens": {"<s>": 3}, "tokenizer_config": config}
    for name, content in files.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    assert ctc.read_tokens(tmp_path) == ctc.read_tokens(tmp_path / "vocab.json") == [" ", "a", "[PAD]", "<s>", "</s>"]


def test_comments_in_a_lexicon():
    text = b"# A heading\n#\nowl AW L # a bird\nc# c #\n#hash HH\nsea S IY #1\nsun s ##un\n"
    with open_source(io.BytesIO(text)) as source:
        found = {word: " ".join(tokens) for word, tokens in ctc.read_lexicon(source)}
    assert found == {"owl": "AW L", "c#": "c #", "#hash": "HH", "sea": "S IY", "sun": "s ##un"}


@pytest.mark.parametrize(
    ("tokens", "text"),
    [
        ("a <SPACE> c", "a c"),
        ("a ##b ▁ ##c", "ab c"),
        ("a@@ b c", "ab c"),
        ("_ a _b", "a b"),
        ("Ġa Ġ Ã ©", "a é"),
        ("▁a <0xE2> <0x82> <0xAC> <0x21> <0xFF>", "a€!\ufffd"),
    ],
)
def test_joining_pieces(tokens, text):
    assert Writing.of(("", *tokens.split()), 0).text(range(1, tokens.count(" ") + 2)) == text


def test_the_blank_is_found_or_asked_for():
    tokens, said = [" ", *LETTERS], [*"the old miller"]
    last, first = heard(tokens, said, blank=27), heard(["", *tokens], said)
    assert [Columns.of(tokens, x, None).blank for x in (last, first)] == [27, 0]
    assert Columns.of(tokens, heard([*"1234", *tokens], said), None).tokens[:5] == (
        "<s>",
        "<pad>",
        "</s>",
        "<unk>",
        " ",
    )
    model, named = model_of(ENGLISH), ["<pad>", *tokens, "~"]
    for emissions, listed, blank, message in (
        ([last], tokens, 0, "the last column is the likeliest"),
        ([heard(named, [*"old"], 28)], named, None, "--blank 28"),
        ([heard(named, said, 28)], named, "a", "--blank 28"),
        ([heard(named, [*"o"], 28), heard(named, said, 28)], named, None, r"emissions\[1\]: column 28"),
    ):
        with pytest.raises(jfail.JfailError, match=message):
            ctc.decode(model, emissions, listed, blank=blank)


@pytest.mark.parametrize("size", [(3, 60), (200, 30), (40, 40)])
def test_time_first_is_told_from_batch_first(size):
    rng = np.random.default_rng(0)
    columns = np.repeat(rng.integers(6, size=(size[0], size[1] // 2)), 2, axis=1)
    batch = np.eye(6)[columns] + rng.normal(size=(*size, 6)) / 10
    assert len([*ctc.split_batch("x", batch, None)]) == len([*ctc.split_batch("x", batch.swapaxes(0, 1), True)])
    with pytest.raises(jfail.JfailError, match=r"\[frames, batch, columns\]"):
        [*ctc.split_batch("x", batch.swapaxes(0, 1), None)]


def test_a_long_texts_sum_is_that_of_all_its_alignments(monkeypatch, x64):
    tokens, said = ["-", "a", "b"], np.random.default_rng(0).choice(["a", "b"], 200).tolist()
    emissions, labels = heard(tokens, said).astype(float) / 3, [*map(tokens.index, said)]
    dist = ctc.BackoffCTC(ctc.Topology.from_model(None, tokens, 0), None, emissions)
    monkeypatch.setattr(_text_sums, "REACH", 90)
    found = _text_sums.log_sum_of_words(emissions, [[[x]] for x in labels], range(0, 600, 3), {1: [1], 2: [2]}, None, 0)
    assert found == pytest.approx(float(dist.log_prob(labels) + dist.log_partition()), abs=1e-9)


def real_sets(data):
    index = json.loads((data / "ctc/index.json").read_text())["ocr_lines.npz"]
    references = [line.split(" ", 1)[1] for line in (data / "ctc/speech_references.txt").read_text().splitlines()]
    with np.load(data / "ctc/ocr_lines.npz") as ocr, np.load(data / "ctc/speech.npz") as speech:
        yield [*ocr.values()], [*index["labels"], "<blank>"], index["references"]
        yield [*speech.values()], ctc.read_tokens(data / "ctc/speech_vocab.json"), references


@pytest.mark.slow
@pytest.mark.parametrize("name", ["char3", "earnest5", "char5"])
@pytest.mark.quick_cases("char3|earnest5")
def test_the_defaults_beat_greedy_decoding(data, name):
    model = jfail.read_arpa(data / f"lm/{name}.arpa.gz")
    for emissions, tokens, references in real_sets(data):
        best = ([tokens[at] for at, _ in itertools.groupby(x.argmax(axis=-1))] for x in emissions)
        greedy = ["".join(x for x in row if x[0] != "<").replace("|", " ") for row in best]
        ours = [result.text for result in ctc.decode(model, emissions, tokens)]
        assert ctc.error_rates(ours, references).word_errors < ctc.error_rates(greedy, references).word_errors


@pytest.mark.grid
@pytest.mark.parametrize("name", ["char3", "char5", "lmplz/words3"])
def test_ten_minutes_fit_in_little_memory(data, name):
    code = """
import sys, numpy, jfail.ctc
frames = numpy.concatenate([*numpy.load(sys.argv[1] + "/ctc/speech.npz").values()] * 2)[:30_000]
model = jfail.read_arpa(f"{sys.argv[1]}/lm/{sys.argv[2]}.arpa.gz")
print(len(jfail.ctc.decode(model, [frames], sys.argv[1] + "/ctc/speech_vocab.json")[0].text.split()))
"""
    (num_words,), peak = run_with_peak(code, data, name)
    assert (num_words > 1500, peak < 1.5) == (True, True)
