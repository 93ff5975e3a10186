"""IQ-Learn on a causal language model."""

import json
import math
from copy import deepcopy

import numpy as np
import pytest
import torch
from torch import nn

import irl_lightning as irl
from tests.sequences.kit import fit

pytestmark = pytest.mark.filterwarnings("ignore:The fit stopped", "ignore:The code of")
WORDS = 6  # token 0 stops


def tiny():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = transformers.GPT2Config(
        vocab_size=WORDS, n_positions=40, n_embd=16, n_layer=2, n_head=2, bos_token_id=0, eos_token_id=0
    )
    return transformers.GPT2LMHeadModel(config).eval()


def writing(count, seed=0):
    """Texts of an agent whose reward depends on the last token and the next, and that reward."""
    rng = np.random.default_rng(seed)
    reward, value = np.random.default_rng(0).normal(-2.2, 0.7, (WORDS, WORDS)), np.zeros(WORDS)
    reward[:, 0] = 0
    for _ in range(200):
        q = reward + value * (np.arange(WORDS) > 0)
        value = np.logaddexp.reduce(q, 1)
    texts = []
    for _ in range(count):
        texts.append([int(rng.integers(1, WORDS))])
        while last := texts[-1][-1]:
            texts[-1].append(int(rng.choice(WORDS, p=np.exp(q[last] - value[last]))))
    return [each for each in texts if len(each) <= 40], reward


def labelled(count=32):
    return [
        {"input_ids": each, "labels": [-100, -100, *each[2:]]}
        for each in writing(8 * count)[0]
        if len(each) > 2
    ][:count]


def test_the_objective_is_the_papers():
    model = irl.IQLearn(discount=0.9, q=(lm := tiny()), head=False, alpha=0.5)
    rows = [
        {"input_ids": [1, 2, 3, 4, 5, 0], "labels": [1, -100, 3, -100, 5, 0]},
        {"input_ids": [2, 1], "truncated": True},
    ]
    data = irl.TokenDataModule(rows)
    terms = model.loss(data.batch_of(data.rows))
    first, second = (lm(torch.tensor([each["input_ids"]])).logits[0] for each in rows)
    q = torch.stack([first[1, 3], first[3, 5], first[4, 0], second[0, 1]])
    value = torch.stack([first[1], first[3], first[4], second[0]]).logsumexp(1)
    later = torch.stack([first[3], first[4], first[5], second[1]]).logsumexp(1) * torch.tensor([1, 1, 0, 1])
    assert torch.allclose(terms["choice"], (value - q).mean())
    assert torch.allclose(terms["chi2"], (q - 0.9 * later).square().mean() / 2)


def test_without_the_penalty_it_is_plain_fine_tuning():
    rows, ours, plain = labelled(), tiny(), tiny()
    model = irl.IQLearn(discount=1.0, q=ours, head=False, alpha=math.inf, lr=0.1, optimizer=torch.optim.SGD)
    fit(model, irl.TokenDataModule(rows, batch_size=len(rows)), max_steps=5)
    tokens, labels = (
        nn.utils.rnn.pad_sequence([torch.tensor(each[key]) for each in rows], True, fill)
        for key, fill in (("input_ids", 0), ("labels", -100))
    )
    optimizer = torch.optim.SGD(plain.parameters(), 0.1)
    for _ in range(5):
        optimizer.zero_grad()
        plain(tokens, labels=labels).loss.backward()
        optimizer.step()
    assert torch.allclose(ours(tokens).logits, plain(tokens).logits, atol=1e-4)
    assert not torch.allclose(ours(tokens).logits, tiny()(tokens).logits, atol=1e-2)


def test_a_known_reward_of_stopping_recovers_each_tokens_reward():
    (texts, truth), bigrams = writing(6000), nn.Embedding(WORDS, WORDS)
    model = irl.IQLearn(discount=1.0, q=irl.nets.LanguageModel(bigrams), head=False, anchor_action=0, lr=0.05)
    result = fit(model, irl.TokenDataModule(texts, batch_size=1000), max_epochs=30)
    new = writing(200, seed=1)[0]
    found = result.token_rewards(new)
    wanted = truth[[new[k][t - 1] for k, t in zip(found.sequence, found.position, strict=True)], found.token]
    assert np.abs(found.reward - wanted).mean() < 0.1 < 0.4 < np.abs(found.log_policy - wanted).mean()
    assert np.allclose(result.reward([[1, 2], [3]], [4, 5]), truth[[2, 3], [4, 5]], atol=0.4)


@pytest.mark.parametrize("options", [{}, {"lora": 2}, {"frozen": ["transformer.h.0.*"]}], ids=str)
def test_only_what_may_train_does_and_the_run_loads_and_exports(options, tmp_path):
    if "lora" in options:
        pytest.importorskip("peft")
    module = irl.nets.LanguageModel(tiny(), **options)
    before, contexts = deepcopy(dict(module.named_parameters())), [[1, 2, 3], [4]]
    data = irl.TokenDataModule(labelled(), val_fraction=0.25)
    result = fit(irl.IQLearn(discount=1.0, q=module, head=False, lr=0.01), data, out=tmp_path / "run")
    for name, weight in module.named_parameters():
        trains = "lora" in name if "lora" in options else not ("frozen" in options and ".h.0." in name)
        assert weight.equal(before[name]) != trains, name
    assert result.converged and "held-out log-likelihood" in str(result.summary())
    loaded = irl.load(tmp_path / "run")
    loaded.export(tmp_path / "model")
    exported = type(tiny()).from_pretrained(tmp_path / "model")
    assert np.allclose(loaded.policy(contexts), result.policy(contexts), atol=1e-6)
    assert np.allclose(
        exported(torch.tensor(contexts[:1])).logits[0, -1].detach(), result.q(contexts)[0], atol=1e-5
    )


def test_transitions_of_tokens_train_as_their_sequences_do():
    texts = [each["input_ids"] for each in labelled(12)]
    steps = [(k, text, t) for k, text in enumerate(texts) for t in range(1, len(text))]
    rows = {"actions": [text[t] for _, text, t in steps], "episode_ids": [k for k, *_ in steps]}
    rows["terminals"] = [t == len(text) - 1 for _, text, t in steps]
    found = []
    for data in (
        irl.TokenDataModule(texts, batch_size=1000),
        irl.TransitionDataModule(
            rows | {"observations": [text[:t] for _, text, t in steps]}, batch_size=1000, actions=WORDS
        ),
        irl.TransitionDataModule(
            rows | {"observations": [text[t - 1] for _, text, t in steps]}, batch_size=1000
        ),
    ):
        model = irl.IQLearn(discount=1.0, q=tiny(), head=False, alpha=1.0, lr=0.1, optimizer=torch.optim.SGD)
        found.append(fit(model, data, max_steps=3).q([[1, 2]]))
    assert np.allclose(found[0], found[1], atol=1e-5) and np.allclose(found[0], found[2], atol=1e-5)


def test_predictions_respect_padding_and_masks():
    result = fit(irl.IQLearn(discount=1.0, q=tiny(), head=False), irl.TokenDataModule(labelled(8)))
    padded = {
        "input_ids": np.array([[5, 1, 2], [1, 2, 5]]),
        "attention_mask": np.array([[0, 1, 1], [1, 1, 0]]),
    }
    assert np.allclose(result.policy(padded), result.policy([[1, 2]]), atol=1e-6)
    assert result.act([1, 2], available=np.arange(WORDS) == 3) == 3
    with pytest.raises(ValueError, match="token_rewards"):
        result.reward([[1]])
    with pytest.raises(ValueError, match="language model"):
        result.counterfactual(ban=1)


def test_texts_in_a_file_get_an_end_and_an_unscored_prompt(tmp_path):
    class Letters:
        eos_token_id = 0

        def __call__(self, text, add_special_tokens):
            return {"input_ids": [ord(each) - 96 for each in text]}

    lines = [{"prompt": "ab", "completion": "c"}, {"text": "abcde", "score": 1}]
    (tmp_path / "texts.jsonl").write_text("\n".join(map(json.dumps, lines)), encoding="utf-8-sig")
    with pytest.warns(UserWarning, match="not read: 'score'"):
        first, second = irl.TokenDataModule(
            tmp_path / "texts.jsonl", tokenizer=Letters(), max_length=4
        ).sequences
    assert (first.tokens.tolist(), first.scored.tolist(), first.cut) == ([1, 2, 3, 0], [0, 0, 1, 1], False)
    assert (second.tokens.tolist(), second.scored.tolist(), second.cut) == ([1, 2, 3, 4], [0, 1, 1, 1], True)


@pytest.mark.parametrize(
    ("texts", "options", "message"),
    [
        (["words"], {}, "no `tokenizer`"),
        ([{"input_ids": [1, 2, 3], "labels": [2, 3, 0]}], {}, "Do not shift"),
        ([[1.5, 2.0]], {}, "whole numbers"),
        ([[1]], {}, "No token is left"),
        ([[1, 9]], {}, "own tokenizer"),
        ([[1] * 41], {}, "max_length=40"),
        ([[1, 0, 2, 0]], {"anchor_action": 0}, "must end an episode"),
        ([[1, 2]], {"state_only": True}, "state_only does not go"),
        ([[1, 2]], {"head": True}, "head=False"),
    ],
)
def test_slips_are_named(texts, options, message):
    with pytest.raises(ValueError, match=message):
        fit(irl.IQLearn(discount=1.0, q=tiny(), **{"head": False} | options), irl.TokenDataModule(texts))


def test_a_model_that_sees_later_tokens_is_refused():
    class Peeking(nn.Embedding):
        def forward(self, tokens):
            return super().forward(tokens.roll(-1, 1))

    with pytest.raises(ValueError, match="later tokens"):
        fit(irl.LanguageIQLearn(q=Peeking(WORDS, WORDS)), irl.TokenDataModule([[1, 2]]))
