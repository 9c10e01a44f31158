"""Loops that need processes of their own: `training_scripts.py workers`, or `distributed FILE`."""

import functools
import sys
import warnings

import jax
import torch
from torch.utils.data import DataLoader, TensorDataset

from jfail import JfailError
from jfail.torch import CRF, CTCLoss


class Network(torch.nn.Module):
    """A linear layer under both losses."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.linear, self.crf, self.ctc = torch.nn.Linear(3, 3), CRF(3, batch_first=True), CTCLoss()

    def forward(self, features, tags, mask):
        return self.loss(self.linear(features), tags, mask)

    def loss(self, emissions, tags, mask):
        texts, lengths = 1 + tags[:, :1] % 2, torch.ones(len(tags), dtype=torch.long)
        return self.ctc(emissions.transpose(0, 1), texts, mask.sum(1), lengths) - self.crf(
            emissions, tags, mask, "mean"
        )


def examples():
    features = torch.randn(8, 5, 3, generator=torch.Generator().manual_seed(0))
    return features, features.argmax(-1), torch.ones(8, 5, dtype=torch.bool)


def decoded(layer, rows):
    return layer.decode(torch.stack([row[0] for row in rows]))


def workers():
    warnings.filterwarnings("ignore", "os.fork")
    network, dataset, losses = Network(), TensorDataset(*examples()), []
    optimiser = torch.optim.SGD(network.parameters(), 0.1)
    for inputs in (x for _ in range(3) for x in DataLoader(dataset, 4, num_workers=2, multiprocessing_context="fork")):
        optimiser.zero_grad()
        losses.append(network(*inputs))
        losses[-1].backward()
        optimiser.step()
    print("trained" if losses[4] < losses[0] else losses)

    loader = functools.partial(
        DataLoader, dataset, 8, num_workers=1, collate_fn=functools.partial(decoded, network.crf)
    )
    try:
        list(loader(multiprocessing_context="fork", timeout=60))
    except JfailError as error:
        print("a forked worker is told to spawn" if '"spawn"' in str(error) else error)
    if list(loader(multiprocessing_context="spawn")) == [network.crf.decode(examples()[0])]:
        print("a spawned worker agrees")


def _one_of_two(rank, store):
    jax.config.update("jax_disable_most_optimizations", True)
    torch.distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    parallel, alone = torch.nn.parallel.DistributedDataParallel(Network()), Network()
    for _ in range(2):  # The second step fails if the first has left a parameter without its gradient.
        parallel(*(x[rank::2] for x in examples())).backward()
        alone(*examples()).backward()
    torch.testing.assert_close(*([x.grad for x in network.parameters()] for network in (parallel, alone)))
    torch.distributed.destroy_process_group()


def distributed(store):
    torch.multiprocessing.spawn(_one_of_two, (store,), nprocs=2)
    print("they agree")


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    {"workers": workers, "distributed": distributed}[sys.argv[1]](*sys.argv[2:])
