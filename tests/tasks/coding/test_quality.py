import math

import numpy as np
import pytest

from hybrid_ssm.tasks.coding.quality import CEILING, SpeechQuality


def scores(*pairs):
    metric = SpeechQuality(8000, ["x"])
    for decoded, original in pairs:
        metric.update("x", decoded, original)
    return list(metric.compute().values())


def test_half_the_amplitude_is_six_decibels_by_every_score():
    samples = np.random.default_rng(0).normal(size=2560)
    assert scores((samples / 2, samples)) == pytest.approx([20 * math.log10(2)] * 3, abs=1e-3)


def test_segments_count_alike_and_pauses_not_at_all():
    loud, soft, pause = np.ones(256), np.full((256,), 0.1), np.zeros(256)
    original, decoded = (
        np.hstack([loud, soft, pause]),
        np.hstack([0.9 * loud, pause, soft]),
    )
    assert scores((decoded, original))[:2] == pytest.approx([10 * math.log10(1.01 / 0.03), 10])


def test_the_distortion_ignores_phase():
    samples = np.random.default_rng(0).normal(size=1000)
    assert scores((-samples, samples))[2] == pytest.approx(0, abs=1e-9)


def test_a_copy_has_finite_scores_and_silence_none():
    samples, silence = np.random.default_rng(0).normal(size=3), np.zeros(3)
    assert scores((samples, samples), (silence, silence)) == [CEILING, 35, 0]
    assert scores((silence, silence)) == []
