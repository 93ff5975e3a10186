"""TransitionDataModule on torch Datasets and DataLoaders."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset, get_worker_info

import irl_lightning as irl
from irl_lightning.data.tensors import panels
from irl_lightning.data.tensors.transitions import concatenate

Data = irl.TransitionDataModule
N = 120
pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*use of fork")


def item(k):
    return {
        "observations": {"view": np.full((2, 2), k, dtype=np.uint8), "at": [k, 1.0]},
        "next_observations": {"view": np.full((2, 2), k + 1, dtype=np.uint8), "at": [k + 1, 1.0]},
        "actions": 10 * (k % 3),
        "terminals": k % 20 == 19,
        "episode_ids": f"e{k // 10:02}",
        "weights": 1 + k % 2,
    }


def stack(items):
    first = items[0]
    if isinstance(first, dict):
        return {key: stack([each[key] for each in items]) for key in first}
    return np.array(items)


ARRAYS = stack([item(k) for k in range(N)])


class Items(Dataset):
    def __init__(self, make=item):
        self.make, self.reads = make, 0

    def __len__(self):
        return N

    def __getitem__(self, k):
        self.reads += 1
        return self.make(k)


class Flow(IterableDataset):
    def __init__(self, divided=True):
        self.n, self.divided = N, divided

    def __iter__(self):
        worker = get_worker_info()
        start, step = (worker.id, worker.num_workers) if worker and self.divided else (0, 1)
        return map(item, range(start, self.n, step))


def loader(**options):
    return DataLoader(Items(), collate_fn=stack, **{"batch_size": 50} | options)


def numbers(batches):
    return [batch.observations["view"][:, 0, 0].tolist() for batch in batches]


def epoch(data, seed=0, epoch=0, start=0):
    return numbers(data.train_batches(data.n_batches, seed=seed, epoch=epoch, start=start))


def on_rank(data, rank, world):
    data.trainer = SimpleNamespace(global_rank=rank, world_size=world)
    return data


@pytest.mark.parametrize("make", [Items, Flow, loader])
def test_they_give_what_the_arrays_give(make):
    data, arrays = Data(make()), Data(ARRAYS)
    assert data.counts == arrays.counts and data.schema.parts == arrays.schema.parts
    assert data.schema.std == pytest.approx(arrays.schema.std)
    ours, theirs = (concatenate(list(each.predict_dataloader())) for each in (data, arrays))
    assert ours.next_observations["view"].dtype == torch.uint8
    assert ours.next_observations["at"].equal(theirs.next_observations["at"])
    for name in ("actions", "continues", "weights", "first"):
        assert getattr(ours, name).equal(getattr(theirs, name))
    for name in ("states", "index", "action", "next_index", "weight", "first", "group", "time"):
        assert getattr(data.panel, name).equal(getattr(arrays.panel, name))


@pytest.mark.parametrize("make", [Items, Flow, lambda: loader(batch_size=7)])
def test_large_ones_are_sampled_and_never_loaded(make, monkeypatch):
    monkeypatch.setattr(panels, "TABLE_CELLS", 12 * 15)
    data = Data(make())
    seen = data.panel.states[data.panel.index, 0]
    assert data.sampled and len(seen) == 15 and seen.min() < 30 < 90 < seen.max()
    assert data.panel.action.tolist() == (seen % 3).tolist() and data.panel.time.equal(seen % 10)
    pieces = [panel for rank in range(2) for panel in on_rank(data, rank, 2).panels()]
    rows = [
        (int(p.states[i, 0]), int(k), t)
        for p in pieces
        for i, k, t in zip(p.index, p.key, p.time, strict=True)
    ]
    assert sorted(rows) == [(k, k // 10, k % 10) for k in range(N)]
    assert sum(piece.n_groups for piece in pieces) == 12
    with pytest.raises(ValueError, match=r"NFXP needs all the rows.*batch by batch"):
        data.load("NFXP")


def test_a_map_style_dataset_is_shuffled_and_held_out_as_arrays_are():
    items = Items()
    data, arrays = Data(items, batch_size=40), Data(ARRAYS, batch_size=40)
    items.reads = 0
    assert epoch(data, 3, 1, start=2) == epoch(arrays, 3, 1)[2:] and items.reads == 40
    assert numbers(data.ordered_batches("held")) == numbers(arrays.ordered_batches("held")) != []
    assert epoch(on_rank(data, 50, 64)) == [[], [], []]
    assert data.with_validation(0.25).counts == arrays.with_validation(0.25).counts


def test_workers_read_a_dataset():
    data = Data(Items(lambda k: item(k) | {"weights": 2 if get_worker_info() else 1}), num_workers=1)
    assert concatenate(list(data.train_dataloader())).weights.tolist() == [2] * N
    flow = Data(Flow(), batch_size=50, num_workers=2)
    assert sorted(k for batch in epoch(flow) for k in batch) == list(range(N))
    with pytest.raises(ValueError, match="get_worker_info"):
        Data(Flow(divided=False), num_workers=2)


def test_a_loader_keeps_its_batches_and_shuffles_alike_on_every_process():
    data = Data(loader(shuffle=True, drop_last=True))
    data.default_batch_size = 8
    state, alone = torch.get_rng_state(), epoch(data)
    assert torch.get_rng_state().equal(state)
    assert data.batch_size == 50 and [len(batch) for batch in alone] == [50, 50]
    assert epoch(data, start=1) == alone[1:] and epoch(data, epoch=1) != alone
    assert epoch(on_rank(data, 1, 2)) == [batch[1::2] for batch in alone]
    assert epoch(Data(loader(sampler=[5, 3, 4], batch_size=2))) == [[5, 3], [4]]


def test_val_stands_in_for_the_held_rows_of_a_loader():
    assert len(Data(loader()).ordered_batches("held")) == 0
    data = Data(loader(), val=loader(sampler=[4, 5]))
    assert numbers(data.ordered_batches("held")) == [[4, 5]] and not data.rows.held.any()
    with pytest.raises(ValueError, match="Pass `val`"):
        Data(Flow()).with_validation(0.2)


@pytest.mark.parametrize(("n", "word"), [(N - 1, "fewer"), (N + 1, "more")])
def test_a_pass_of_another_length_is_an_error(n, word):
    flow = Flow()
    data = Data(flow, batch_size=50)
    flow.n = n
    with pytest.raises(ValueError, match=f"120 rows when first read, and now {word}"):
        epoch(data)


@pytest.mark.parametrize(
    ("train", "options", "message"),
    [
        (loader(), {"batch_size": 8}, "makes its own batches"),
        (loader(), {"num_workers": 2}, "0 of its own"),
        (loader(sampler=DistributedSampler(Items(), 2, 0)), {}, "DistributedSampler"),
        (loader(sampler=[]), {}, "no transitions"),
        (Items(lambda k: (k, k)), {}, "must be a mapping.*got tuple"),
        (Items(lambda k: item(k) | {"next_observations": None}), {}, "lack `next_observations`"),
        (Items(lambda k: item(k) | {"terminals": None, "dones": False}), {}, "add `timeouts`"),
        (Items(lambda k: item(k) | {"observations": np.zeros(1 + k)}), {}, "differ in shape"),
        (Items(lambda k: stack([item(k), item(k)])), {}, "batch_size=None"),
    ],
)
def test_bad_input_is_refused(train, options, message):
    with pytest.raises(ValueError, match=message):
        Data(train, **options)
