"""What must not change the answer: the rows' order, labels, units, and how a weight is split."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import irl_lightning as irl
from tests.estimators.problems import Workshop, fit

WORKSHOP = Workshop()
ACTIONS = list(Workshop.utility)
# Each case: which of the utility and the anchor it takes, and its other arguments.
CASES = {
    "NFXP": ("utility", {}),
    "TDCCP": ("utility", {}),
    "DeepPQR tabular": ("anchor", {"q": "tabular"}),
    "GLADIUS linear": ("anchor", {"q": "linear"}),
    "GLADIUS tabular": ("anchor", {"q": "tabular"}),
    "DeepPQR linear": ("anchor", {"q": "linear"}),
    "IQLearn tabular": ("anchor", {"q": "tabular"}),
    "IQLearn linear": ("utility", {"q": "linear"}),
    "BehaviorCloning linear": ("", {"q": "linear"}),
    "TDCCP tabular": ("utility", {"basis": "tabular"}),
    "TDCCP robust": ("utility", {"robust": True}),
    "Logit": ("utility", {"discount": 0.0}),
    "MPEC": ("utility", {}),
    "CCP": ("utility", {}),
    "NPL": ("utility", {"transitions": irl.Factors()}),
    "UFXP": ("utility", {}),
    "SEES": ("utility", {}),
    "MaxMargin": ("utility", {}),
    "MaxCausalEntropy": ("", {}),
    "AIRL": ("utility", {}),
    "BayesianIRL": ("utility", {"draws": 100, "warmup": 40, "chains": 2}),
    "NNES": ("utility", {}),
    "TDCCP avi": ("utility", {"method": "avi"}),
    "GLADIUS": ("anchor", {}),
    "DeepPQR": ("anchor", {}),
    "IQLearn": ("anchor", {}),
    "BehaviorCloning": ("", {}),
    "SAmQ": ("utility anchor", {}),
    "MLIRL": ("utility", {}),
}
QUICK = list(CASES)[:4]
NETWORKS = {"TDCCP avi", "SAmQ", "GLADIUS", "DeepPQR", "IQLearn", "BehaviorCloning", "MLIRL"}
CHANGES = ["order", "action names", "action order", "ids", "units", "split"]


@cache
def workshop():
    frame = WORKSHOP.simulate(150, 20)
    return frame.assign(weight=2.0 + frame["id"] % 2)


def answer(case, change=None, seed=0):
    """The policy and the reward in the original labels and units, after one change to the table."""
    rng, frame, unit = np.random.default_rng(seed), workshop(), 1.0
    label = dict(zip(ACTIONS, ACTIONS, strict=True))
    match change:
        case "order":
            frame = frame.iloc[rng.permutation(len(frame))]
        case "action names":
            label = dict(zip(ACTIONS, np.sort(rng.choice(99, 3, replace=False)).tolist(), strict=True))
        case "action order":
            label = dict(zip(ACTIONS, np.roll(["a", "b", "c"], 1 + seed % 2).tolist(), strict=True))
        case "ids":
            frame = frame.assign(id=[f"firm {number}" for number in rng.permutation(150)[frame["id"]]])
        case "units":
            unit = float(10 ** rng.uniform(-4, 4))
        case "split":  # each id's history twice, long apart, with a part of each row's weight each time
            part = rng.uniform(0.3, 0.7, len(frame)) * frame["weight"]
            part = part.where(frame["t"] > 0, frame["weight"] / 2)  # keeps the shares of the first states
            twin = frame.assign(t=frame["t"] + 100, weight=frame["weight"] - part)
            frame = pd.concat([frame.assign(weight=part), twin], ignore_index=True)
    frame = frame.assign(action=frame["action"].map(label), wear=frame["wear"] * unit)

    takes, own = CASES[case]
    arguments = {"discount": 0.9} | own
    if "utility" in takes:
        utility = {
            label[action]: text.replace("* wear", f"* (wear / {unit!r})")
            for action, text in Workshop.utility.items()
        }
        arguments |= {"utility": utility, "parameters": WORKSHOP.arguments["parameters"]}
    if "anchor" in takes:
        arguments |= {"anchor_action": label["replace"], "anchor_reward": "-3 - demand"}
    data = irl.PanelDataModule(frame, **Workshop.columns, weight="weight")
    result = fit(getattr(irl, case.split()[0])(**arguments), data)
    states, columns = WORKSHOP.states.assign(wear=WORKSHOP.states["wear"] * unit), list(label.values())
    return result.policy(states)[columns].to_numpy(), result.reward(states)[columns].to_numpy()


original = cache(answer)


def redraws(case, change):
    """Whether the change acts as another seed would: on initial weights, folds or a sampler's path."""
    if case == "BayesianIRL":
        return change in ("action order", "split")
    if case in NETWORKS:
        return change in ("action order", "ids")
    return (case, change) == ("TDCCP robust", "ids")


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "case", [case if case in QUICK else pytest.param(case, marks=pytest.mark.slow) for case in CASES]
)
def test_the_answer_stays(case, change):
    (policy, reward), (new_policy, new_reward) = original(case), answer(case, change, seed=len(case))
    if redraws(case, change):
        visits = (
            workshop()
            .groupby(["wear", "demand"])
            .size()
            .reindex(pd.MultiIndex.from_frame(WORKSHOP.states), fill_value=0)
        )
        # It may move by less than the standard error of a state's observed share.
        noise = np.sqrt(policy * (1 - policy) / visits.clip(lower=1).to_numpy()[:, None])
        assert visits @ np.abs(new_policy - policy).mean(1) < visits @ noise.mean(1)
    else:
        np.testing.assert_allclose(new_policy, policy, atol=1e-5)
        np.testing.assert_allclose(new_reward, reward, atol=1e-3 if case.startswith("IQLearn") else 1e-5)
