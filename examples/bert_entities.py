"""Trains a softmax, a CRF and a CRF with BIO bans on a frozen BERT's outputs, and compares their entity F1.

    pip install torch transformers
    python examples/bert_entities.py train.conll dev.conll test.conll

The files have a word and its BIO tag on each line, as WNUT 2017's do. Each head keeps its best epoch on the dev set.
"""

import argparse
import copy
import statistics

import torch
import transformers
from torch.nn.utils.rnn import pad_sequence

from jfail import crf
from jfail.tagger import read_tagged
from jfail.torch import CRF

IGNORED, BATCH_SIZE = -100, 32


@torch.no_grad()
def encode(sentences, taggings, names, tokenizer, bert):
    """Returns each sentence's [pieces, features] and [pieces] tags. Only the first piece of a word has a tag."""
    examples, order = [], sorted(range(len(sentences)), key=lambda at: len(sentences[at]))
    for first in range(0, len(order), BATCH_SIZE):
        chosen = order[first : first + BATCH_SIZE]
        # A word of invisible characters would get no piece, and so lose its tag.
        words = [[x if tokenizer.tokenize(x) else tokenizer.unk_token for x in sentences[at]] for at in chosen]
        pieces = tokenizer(words, is_split_into_words=True, padding=True, return_tensors="pt")
        features = bert(**pieces).last_hidden_state
        for row, at in enumerate(chosen):
            tags = torch.full((int(pieces.attention_mask[row].sum()),), IGNORED)
            for word, tag in enumerate(taggings[at]):
                tags[pieces.word_to_tokens(row, word).start] = names.index(tag)
            examples.append((features[row, : len(tags)].clone(), tags))
    return examples


def collate(examples):
    features, tags = zip(*examples)
    return pad_sequence(features, batch_first=True), pad_sequence(tags, batch_first=True, padding_value=IGNORED)


class Head(torch.nn.Module):
    """A linear layer, under a CRF or else a softmax."""

    def __init__(self, num_features, num_tags, layer):
        super().__init__()
        self.linear, self.crf = torch.nn.Linear(num_features, num_tags), layer

    def forward(self, features, tags):
        emissions, mask = self.linear(features), tags != IGNORED  # The mask leaves out [CLS] and later pieces.
        if self.crf is None:
            return torch.nn.functional.cross_entropy(emissions[mask], tags[mask])
        return -self.crf(emissions, tags, mask, reduction="token_mean")

    @torch.no_grad()
    def decode(self, features, mask):
        emissions = self.linear(features)
        if self.crf is None:
            return [row[kept].argmax(-1).tolist() for row, kept in zip(emissions, mask)]
        return self.crf.decode(emissions, mask)


def entities(tags):
    """Finds each entity's first word, its end and its kind. As in CoNLL's scoring, a stray I- opens one."""
    found = []
    for at, tag in enumerate(tags):
        if tag.startswith("I-") and found and found[-1][1:] == (at, tag[2:]):
            found[-1] = found[-1][0], at + 1, tag[2:]
        elif tag != "O":
            found.append((at, at + 1, tag[2:]))
    return set(found)


def evaluate(head, examples, names):
    """Returns the entity F1, and how many sentences have an I- that continues nothing."""
    right = total = ill_formed = 0
    for features, tags in torch.utils.data.DataLoader(examples, BATCH_SIZE, collate_fn=collate):
        for best, gold in zip(head.decode(features, tags != IGNORED), tags):
            best = [names[tag] for tag in best]
            found, wanted = entities(best), entities([names[tag] for tag in gold[gold != IGNORED]])
            right, total = right + len(found & wanted), total + len(found) + len(wanted)
            ill_formed += any(best[first].startswith("I-") for first, _, _ in found)
    return 200 * right / max(total, 1), ill_formed


def train(head, examples, dev, names, epochs):
    optimiser, best_score, best_state = torch.optim.AdamW(head.parameters(), 5e-3), -1, None
    for _ in range(epochs):
        for features, tags in torch.utils.data.DataLoader(examples, BATCH_SIZE, shuffle=True, collate_fn=collate):
            optimiser.zero_grad()
            head(features, tags).backward()
            optimiser.step()
        if (score := evaluate(head, dev, names)[0]) > best_score:
            best_score, best_state = score, copy.deepcopy(head.state_dict())
    head.load_state_dict(best_state)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs=3, help="the training, dev and test sets")
    parser.add_argument("--model", default="google-bert/bert-base-cased", help="a name on Hugging Face, or a folder")
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()

    corpora = [read_tagged(path) for path in options.files]
    names = sorted({tag for _, taggings in corpora for tags in taggings for tag in tags})
    tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    bert = transformers.AutoModel.from_pretrained(options.model).eval()
    training, dev, test = (encode(*corpus, names, tokenizer, bert) for corpus in corpora)

    with_bans = crf.Contexts.full(len(names), boundaries=True).ban(crf.bio_bans(names))
    layers = {
        "softmax": lambda: None,
        "CRF": lambda: CRF(len(names), batch_first=True),
        "CRF with bans": lambda: CRF(len(names), batch_first=True, contexts=with_bans),
    }
    print(f"{'head':<15}{'test F1':>8}  {'each seed':<20}ill-formed sentences")
    for name, make_layer in layers.items():
        results = []
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            head = Head(bert.config.hidden_size, len(names), make_layer())
            train(head, training, dev, names, options.epochs)
            results.append(evaluate(head, test, names))
        scores, ill_formed = zip(*results)
        each = " ".join(f"{score:.1f}" for score in scores)
        print(f"{name:<15}{statistics.mean(scores):8.1f}  {each:<20}{statistics.mean(ill_formed):.0f}", flush=True)


if __name__ == "__main__":
    main()
