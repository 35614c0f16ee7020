"""Conjugate gradients on long series, where the places' slow swings are hard to find."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sqlgp import SummaryGP, load
from sqlgp._solvers.in_time import noisy
from sqlgp._solvers.in_time.products import Products

M, T = 30, 200


def long_table(rng, kept):
    X, (period, place) = rng.uniform(size=(M, 2)), np.indices((T, M)).reshape(2, -1)
    y = (np.sin(4 * X[:, 0]) + rng.normal(0, 0.7, M))[place] + np.sin(period / 7)
    y += 0.3 * np.sin(period + 3 * X[place, 1]) + rng.normal(0, 0.2, M * T)
    count = np.where((place == 0) & (period > 50), 0, rng.integers(1, 4, M * T))
    rows = kept(rng, place, period)
    return {"X": X[place[rows]], "y": y[rows], "count": count[rows], "period": period[rows]}


@pytest.mark.parametrize(
    "kept",
    [
        lambda rng, place, period: place >= 0,
        lambda rng, place, period: rng.uniform(size=M * T) < 0.6,
        lambda rng, place, period: (period >= 3 * place) & (period < 3 * place + 120),
    ],
    ids=["whole", "with_gaps", "places_come_and_go"],
)
def test_the_swings_save_steps_and_change_no_answer(rng, monkeypatch, tmp_path, kept):
    SummaryGP(solver="vecchia").fit(**long_table(rng, kept)).save(tmp_path / "model")
    steps, answers, times = [], [], Products.times

    def counted(self, X):
        steps[-1].append(1)
        return times(self, X)

    monkeypatch.setattr(Products, "times", counted)
    for spell in noisy.SPELL, T:
        monkeypatch.setattr(noisy, "SPELL", spell)
        steps.append([])
        answers.append(load(tmp_path / "model").predict_groups())
    assert len(steps[0]) < 0.7 * len(steps[1])
    assert_allclose(*answers, atol=1e-4)
