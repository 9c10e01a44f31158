"""`jfail.torch.CTCLoss`, against PyTorch's own and enumeration."""

import copy
import itertools
import math
import pickle

import pytest

torch = pytest.importorskip("torch")

import jax
from pytorch.test_torch_crf import assert_agree, with_gradients

import jfail
from jfail.torch import CTCLoss, _stored

# With the blank in column 0. The second text has no room for its repeat, and the fourth sequence has no frames.
TEXTS, FRAMES = [[1, 2, 2], [3, 3], [], [], [2]], [7, 2, 4, 0, 6]
LENGTHS = [len(text) for text in TEXTS]
PADDED = torch.tensor([[*text, *[-100] * (4 - len(text))] for text in TEXTS])
TOKENS = ["<blank>", "a", "b"]


def logits(dtype=torch.float32, shape=(7, 5, 4)):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=dtype).requires_grad_()


def bigrams():
    """After `a`, the model lists `a` and backs off for `b`."""
    arcs = [(0, "a", 1, -1.0), (0, "b", 0, -0.75), (1, "a", 1, -2.0)]
    return jfail.Automaton.from_arcs(arcs, failures=[(1, 0, -0.25)], initial={0: 0.0}, final={0: -1.5, 1: -0.5})


def enumerated_loss(loss, log_probs, text):
    """-log p(text) under `bigrams`, with the loss's offsets."""
    arcs, backoff = torch.tensor([-1.0, -0.75, -2.0]) + loss.arc_offsets, loss.failure_offsets[0] - 0.25
    final, scores, right = torch.tensor([-1.5, -0.5]) + loss.final_offsets, [], []
    for columns in itertools.product(range(3), repeat=len(log_probs)):
        spelt, state, score = [column for column, _ in itertools.groupby(columns) if column], 0, 0
        for column in spelt:
            score += {(0, 1): arcs[0], (0, 2): arcs[1], (1, 1): arcs[2], (1, 2): backoff + arcs[1]}[state, column]
            state = int(column == 1)
        heard = log_probs[range(len(columns)), list(columns)].sum()
        scores.append(heard + loss.lm_scale * (score + final[state]) + loss.token_bonus * len(spelt))
        right += scores[-1:] if spelt == text else []
    return torch.stack(scores).logsumexp(0) - torch.stack(right).logsumexp(0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("joined", [False, True], ids=["padded", "joined"])
@pytest.mark.parametrize("reduction", ["none", "sum", "mean"])
@pytest.mark.quick_cases("float32")
def test_values_and_gradients_are_pytorchs(reduction, joined, dtype):
    log_probs, targets = logits(dtype).log_softmax(-1), (PADDED, FRAMES, LENGTHS)
    if joined:
        targets = PADDED[PADDED >= 0].int(), torch.tensor(FRAMES), torch.tensor(LENGTHS)
    losses = CTCLoss(0, reduction, True), torch.nn.CTCLoss(0, reduction, True)
    assert_agree(*(with_gradients(loss(log_probs, *targets), [log_probs]) for loss in losses), dtype)


def test_scores_with_priors_subtracted_have_pytorchs_value_and_the_true_gradient():
    scores = (logits(shape=(4, 1, 3)).log_softmax(-1) - 0.3 * torch.tensor([0.7, 0.2, 0.1]).log()).detach()
    arguments = scores.requires_grad_(), torch.tensor([1, 2]), [4], [2]
    paths = [x for x in itertools.product(range(3), repeat=4) if [y for y, _ in itertools.groupby(x) if y] == [1, 2]]
    enumerated = -torch.stack([scores[range(4), 0, list(path)].sum() for path in paths]).logsumexp(0)
    assert_agree(CTCLoss(reduction="sum")(*arguments), torch.nn.CTCLoss(reduction="sum")(*arguments))
    assert_agree(*(with_gradients(x, [scores]) for x in (CTCLoss(reduction="sum")(*arguments), enumerated)))


def test_a_text_that_does_not_fit_is_infinite_and_has_no_gradient():
    scores = logits()
    losses = CTCLoss(reduction="none")(scores.log_softmax(-1), PADDED, FRAMES, LENGTHS)
    losses.sum().backward()
    assert losses.isinf().tolist() == [False, True, False, False, False]
    assert scores.grad.isfinite().all()
    assert not scores.grad[:, 1].any()


@pytest.mark.parametrize("reduction", ["none", "mean"])
def test_one_sequence_with_the_blank_last(reduction):
    arguments = logits()[:, 0].detach().log_softmax(-1), torch.tensor([0, 0, 2]), torch.tensor(7), torch.tensor(3)
    assert_agree(CTCLoss(3, reduction)(*arguments), torch.nn.CTCLoss(3, reduction)(*arguments))


@pytest.mark.slow
def test_a_token_bonus_needs_no_model():
    loss = CTCLoss(token_bonus=1.0)(torch.tensor([[0.5, 0.5]]).log(), torch.tensor([1]), 1, 1)
    assert loss.neg().exp().item() == pytest.approx(math.e / (1 + math.e))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_under_a_model_it_equals_enumeration_and_trains_the_model(dtype):
    scale, bonus = torch.nn.Parameter(torch.tensor(0.5)), torch.nn.Parameter(torch.tensor(0.25))
    loss = CTCLoss(reduction="sum", model=bigrams(), tokens=TOKENS, lm_scale=scale, token_bonus=bonus).to(dtype)
    assert [name for name, x in loss.named_parameters() if x.requires_grad] == ["lm_scale", "token_bonus"]
    loss.requires_grad_()
    scores, optimiser = logits(dtype, (4, 2, 3)), torch.optim.AdamW(loss.parameters(), 0.1)
    arguments = scores, torch.tensor([1, 2, 1, 1]), [4, 3], [2, 2]
    for _ in range(2):
        expected = enumerated_loss(loss, scores[:, 0], [1, 2]) + enumerated_loss(loss, scores[:3, 1], [1, 1])
        assert_agree(*(with_gradients(x, [scores, *loss.parameters()]) for x in (loss(*arguments), expected)), dtype)
        loss(*arguments).backward()
        optimiser.step()
    assert loss.arc_offsets.all()
    assert loss.trained_model().weights.failures[0] == pytest.approx(loss.failure_offsets.item() - 0.25)
    for twin in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        assert twin(*arguments) == loss(*arguments)


@pytest.mark.slow
def test_gradcheck():
    loss, targets = CTCLoss(reduction="none"), (torch.tensor([1, 2, 1]), [4, 3], [2, 1])
    assert torch.autograd.gradcheck(lambda x: loss(x, *targets), logits(torch.float64, (4, 2, 3)))
    assert torch.autograd.gradgradcheck(lambda x: loss(x.log_softmax(-1), *targets), logits(torch.float64, (4, 2, 3)))


def test_padding_may_hold_anything_and_an_accelerators_lowering_agrees(monkeypatch):
    log_probs = logits().log_softmax(-1).detach()
    dirty = torch.where((torch.arange(7)[:, None] < torch.tensor(FRAMES))[..., None], log_probs, math.nan)
    ours, theirs = CTCLoss(0, "sum", True), torch.nn.CTCLoss(0, "sum", True)
    dirty, log_probs = dirty.requires_grad_(), log_probs.requires_grad_()
    expected = with_gradients(theirs(log_probs, PADDED, FRAMES, LENGTHS), [log_probs])
    assert_agree(with_gradients(ours(dirty, PADDED, FRAMES, LENGTHS), [dirty]), expected)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, cpu, default: default(*arguments))
    monkeypatch.setattr(_stored, "_loaded", {})
    assert_agree(with_gradients(ours(dirty, PADDED, FRAMES, LENGTHS), [dirty]), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: CTCLoss()(x.transpose(0, 1), PADDED, FRAMES, LENGTHS), r"give `log_probs.transpose\(0, 1\)`"),
        (lambda x: CTCLoss()(x[None], PADDED, FRAMES, LENGTHS), r"Give \[frames, batch, columns\]"),
        (lambda x: CTCLoss()(x[:6], PADDED, FRAMES, LENGTHS), "has 6 frames"),
        (lambda x: CTCLoss()(x, PADDED, FRAMES, [-1] * 5), "`target_lengths` is .* 0 or more"),
        (lambda x: CTCLoss()(x, PADDED, [0.5] * 5, LENGTHS), "`input_lengths` is .* Give integers"),
        (lambda x: CTCLoss()(x, PADDED[:, :2], FRAMES, LENGTHS), r"\[5, 3 or more\] padded texts, or their 6 tokens"),
        (lambda x: CTCLoss()(x, PADDED.ravel(), FRAMES, LENGTHS), "does not fit `target_lengths`"),
        (lambda x: CTCLoss()(x, PADDED, FRAMES, [3] * 5), "Text 1 has the token -100, which is not a column"),
        (lambda x: CTCLoss()(x, PADDED + 0.5, FRAMES, LENGTHS), "the token 1.5"),
        (lambda x: CTCLoss(blank=3)(x, PADDED, FRAMES, LENGTHS), "Text 1 has the token 3, which is the blank"),
        (lambda x: CTCLoss(blank=4)(x, PADDED, FRAMES, LENGTHS), "`blank`"),
        (lambda x: CTCLoss(model=bigrams(), tokens=TOKENS)(x, PADDED, FRAMES, LENGTHS), "4 columns .* 3 `tokens`"),
        (lambda x: CTCLoss(model=bigrams()), "A model needs `tokens`"),
        (lambda x: CTCLoss(lm_scale=math.nan), "`lm_scale` is nan"),
        (lambda x: CTCLoss(reduction="token_mean"), "`reduction`"),
        (lambda x: CTCLoss().trained_model(), "has no model"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jfail.JfailError, match=message):
        call(logits())
