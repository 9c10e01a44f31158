"""`jfail.torch.CRF`, against pytorch-crf and enumeration."""

import itertools

import pytest

torch = pytest.importorskip("torch")

from jfail import JfailError, crf
from jfail.torch import CRF

NAMES = ["O", "B-X", "I-X"]


def batch(dtype=torch.float32, size=4, length=6, num_tags=3):
    """Emissions, tags and a mask, with the batch first."""
    generator = torch.Generator().manual_seed(0)
    emissions = torch.randn(size, length, num_tags, generator=generator, dtype=dtype).requires_grad_()
    lengths = torch.randint(1, length + 1, (size, 1), generator=generator)
    return emissions, torch.randint(num_tags, (size, length), generator=generator), torch.arange(length) < lengths


def randomised(layer):
    torch.manual_seed(0)
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter)
    return layer


def assert_agree(ours, theirs, dtype=torch.float32):
    tolerance = 2e-5 if dtype == torch.float32 else 1e-9
    torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=tolerance)


def with_gradients(value, tensors):
    """Each entry of the value gets a weight of its own."""
    weighted = (value * torch.arange(1, value.numel() + 1).reshape(value.shape)).sum()
    return [value, *torch.autograd.grad(weighted, list(tensors), retain_graph=True)]


def with_peer(batch_first=True, dtype=torch.float32):
    peer = randomised(pytest.importorskip("torchcrf").CRF(3, batch_first)).to(dtype)
    layer = CRF(3, batch_first).to(dtype)
    layer.load_state_dict(peer.state_dict())
    return layer, peer


def enumerated(layer, emissions):
    """Each tag sequence's log probability, for one sentence without a mask."""
    weight_of = dict(zip(layer.contexts.ngrams, layer.weights)) | dict.fromkeys(layer.contexts.banned, -torch.inf)
    scores = {}
    for tags in itertools.product(range(layer.num_tags), repeat=len(emissions)):
        marked = (crf.START, *tags, crf.END)
        ngrams = [marked[first:end] for first, end in itertools.combinations(range(len(marked) + 1), 2)]
        scores[tags] = sum(weight_of.get(x, 0) for x in ngrams) + emissions[range(len(tags)), list(tags)].sum()
    total = torch.stack(list(scores.values())).logsumexp(0)
    return {tags: score - total for tags, score in scores.items()}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("batch_first", [True, False])
@pytest.mark.parametrize("reduction", ["none", "sum", "mean", "token_mean"])
@pytest.mark.quick_cases("float32")
def test_values_and_gradients_are_pytorch_crfs(reduction, batch_first, dtype):
    inputs = [x if batch_first else x.transpose(0, 1) for x in batch(dtype)]
    layers = with_peer(batch_first, dtype)
    assert_agree(
        *(with_gradients(f(*inputs, reduction=reduction), [inputs[0], *f.parameters()]) for f in layers), dtype
    )


@pytest.mark.parametrize("batch_first", [True, False])
def test_decoding_and_saving_are_pytorch_crfs(batch_first):
    emissions, tags, mask = (x if batch_first else x.transpose(0, 1) for x in batch())
    layer, peer = with_peer(batch_first)
    assert layer.decode(emissions, mask.byte()) == peer.decode(emissions, mask)
    assert layer.decode(emissions) == peer.decode(emissions, torch.ones_like(mask))
    assert_agree(layer(emissions, tags), peer(emissions, tags, torch.ones_like(mask)))
    assert list(layer.state_dict()) == list(peer.state_dict())
    assert repr(layer) == repr(peer)


@pytest.mark.slow
@pytest.mark.parametrize("batch_first", [True, False])
def test_any_order_with_bans_and_holes_equals_enumeration(batch_first):
    contexts = crf.Contexts.full(3, order=2, boundaries=True).ban(crf.bio_bans(NAMES))
    layer, emissions = randomised(CRF(3, batch_first, contexts=contexts)), batch(size=3, length=5)[0]
    mask = torch.tensor([[0, 1, 0, 1, 1], [1, 1, 1, 0, 0], [0, 0, 0, 0, 0]])
    tags = torch.where(mask == 1, torch.tensor([0, 1, 2, 2, 0]), -100)

    def laid_out(x, axis=0):
        return x if batch_first else x.transpose(axis, axis + 1)

    given = laid_out(torch.where(mask[..., None] == 1, emissions, torch.nan)), laid_out(mask)
    log_probs, best = layer(given[0], laid_out(tags), given[1], "none"), layer.decode(*given)
    marginals, (top, top_log_probs) = laid_out(layer.marginals(*given)), layer.top_k(given[0], 3, given[1])
    assert log_probs[2].item() == pytest.approx(0, abs=1e-6)
    assert best[2] == []
    assert not marginals[mask == 0].any()
    assert top_log_probs[:, 2].tolist() == pytest.approx([0, -torch.inf, -torch.inf], abs=1e-6)
    for row, kept in enumerate(mask[:2] == 1):
        table = enumerated(layer, emissions[row, kept])
        ranked, gold = sorted(table, key=table.get, reverse=True), table[tuple(tags[row, kept].tolist())]
        assert best[row] == list(ranked[0])
        assert laid_out(top, 1)[:, row, kept].tolist() == [list(x) for x in ranked[:3]]
        assert_agree(top_log_probs[:, row], torch.stack([table[x] for x in ranked[:3]]))
        assert_agree(marginals[row, kept], sum(x.exp() * torch.eye(3)[list(each)] for each, x in table.items()))
        assert_agree(*(with_gradients(x, [emissions, layer.weights]) for x in (log_probs[row], gold)))


@pytest.mark.slow
def test_gradcheck_to_the_second_order():
    layer, (emissions, tags, mask) = randomised(CRF(3, True)).double(), batch(torch.float64, size=2, length=3)

    def log_probs(emissions, transitions):
        return torch.func.functional_call(layer, {"transitions": transitions}, (emissions, tags, mask, "none"))

    assert torch.autograd.gradcheck(log_probs, (emissions, layer.transitions))
    assert torch.autograd.gradgradcheck(log_probs, (emissions, layer.transitions))


def test_a_first_order_checkpoint_starts_a_layer_with_contexts():
    plain, (emissions, tags, mask) = randomised(CRF(3, True)), batch()
    layer = CRF(3, True, contexts=crf.Contexts.full(3, boundaries=True))
    torch.nn.Sequential(layer).load_state_dict(torch.nn.Sequential(plain).state_dict())
    assert_agree(layer(emissions, tags, mask), plain(emissions, tags, mask))
    with pytest.raises(JfailError, match=r"a weight for \('<s>', 0\), which `contexts` lacks"):
        CRF(3, contexts=crf.Contexts.full(3)).load_state_dict(plain.state_dict())
    with pytest.raises(JfailError, match="has 4 tags"):
        layer.load_state_dict(CRF(4).state_dict())


@pytest.mark.parametrize("shape", [(0, 5), (2, 0)])
def test_nothing_to_tag(shape):
    layer, emissions = CRF(3, True), torch.zeros(*shape, 3, requires_grad=True)
    value = layer(emissions, torch.zeros(shape, dtype=torch.long), reduction="token_mean")
    value.backward()
    assert value == 0
    assert not layer.transitions.grad.any()
    assert layer.decode(emissions) == [[]] * shape[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f, e, t, m: f(e[0], t[0]), "For one sentence, add an axis"),
        (lambda f, e, t, m: f(e[..., :2], t), r"Give \[batch, length, 3\]"),
        (lambda f, e, t, m: f(e, t.T), "transposed. With batch_first=True"),
        (lambda f, e, t, m: f(e, t, m[:, 1:]), r"`mask` has the shape \(4, 5\)"),
        (lambda f, e, t, m: f(e, m, t), "`tags` has the dtype torch.bool"),
        (lambda f, e, t, m: f(t, e), "`emissions` has the dtype torch.int64"),
        (lambda f, e, t, m: f(e, t.tolist()), "`tags` is a list"),
        (lambda f, e, t, m: f(e, t * 0 - 100), "mask=tags != -100"),
        (lambda f, e, t, m: f(e, t * 0 + 2**32), "the tag 4294967296 at position 0"),
        (lambda f, e, t, m: f(e, t, m.float() - 1), "additive mask"),
        (lambda f, e, t, m: f(e, t, reduction="average"), "'token_mean'"),
        (lambda f, e, t, m: f.top_k(e, 0), "`k` is 0"),
        (lambda f, e, t, m: CRF(0), "`num_tags` is 0"),
        (lambda f, e, t, m: CRF(4, contexts=crf.Contexts.full(3)), "of 4 tags"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(JfailError, match=message):
        call(CRF(3, True), *batch())
