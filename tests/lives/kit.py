"""Fits that several tests of lives and beliefs share."""

from functools import cache

import irl_lightning as irl
from scripts.benchmarks.lives.people import Owners, Workers
from tests.estimators.problems import fit

REAL, BELIEVED = (irl.Increments("wear", Owners.size, "replace", each) for each in (None, Owners.formulas))


def workers_data(table, **options):
    return irl.PanelDataModule(table, **Workers.columns | {"laws": Workers.laws} | options)


@cache
def workers_fit(bias=1.0, naive=False, estimate=False, ids=2000):
    world = Workers(bias, naive)
    start = 0.9 if estimate else bias
    model = irl.NFXP(**world.settings, present_bias=start, naive=naive, estimate_present_bias=estimate)
    return world, fit(model, workers_data(world.panel(ids, 0)))


def owners_data(p=0.3, ids=500):
    return irl.PanelDataModule(Owners(p).panel(ids, 0), **Owners.columns)


@cache
def owners_fit(p=0.3):
    return Owners(p), fit(irl.NFXP(**Owners.settings, transitions=REAL, beliefs=BELIEVED), owners_data(p))


def is_near(result, truth):
    return all(abs(result.params[name] - each) < 3 * result.std_errors[name] for name, each in truth.items())
