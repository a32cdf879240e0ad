import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.features.mfcc import MFCC
from hybrid_ssm.tasks.inversion.hybrid.augmentation import Augmentation, draw_crops


def cepstra(count):
    return MFCC(shift=0.02, cepstra=count, deltas=0), torch.ones(count)


def ramp(frames):
    """Features and positions that both tell their frame's number."""
    return torch.arange(float(frames))[:, None].repeat(1, 3), torch.arange(float(frames))[:, None]


@given(st.integers(1, 300), st.integers(0, 99))
def test_features_and_positions_stay_in_step(frames, seed):
    how = Augmentation(crop=1, channel=0, noise=0, stretch=0)
    crops = draw_crops({"a": ramp(frames)}, [seed], how, *cepstra(3))
    assert len(crops.lengths) == max(1, round(frames / 50))
    for x, y, length in zip(*crops[:3], strict=True):
        torch.testing.assert_close(x[:length, :1], y[:length])
        assert y[length:].isnan().all() and not x[length:].any()
        assert ((y[:length].diff(dim=0).log()).abs() <= how.tempo + 1e-3).all()


def test_an_utterance_gets_the_same_crops_and_dropout_in_any_company():
    results = []
    for others in ({}, {"long": ramp(200)}):
        how = Augmentation(crop=1, stretch=0.03)
        crops = draw_crops({"short": ramp(30), **others}, [1], how, *cepstra(2))
        length, frames = int(crops.lengths[0]), crops.features.shape[1]
        masks = [crops.drop(torch.ones(len(crops.lengths), frames + 4, 5), 0.3) for _ in range(2)]
        results.append([crops.features[0, :length], *(mask[0, : length + 4] for mask in masks)])
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_dropout_drops_its_share_and_keeps_the_mean():
    crops = draw_crops({"a": ramp(400)}, [0], Augmentation(crop=2), *cepstra(3))
    units = crops.drop(torch.ones(4, 100, 100), 0.25)
    assert float((units == 0).float().mean()) == pytest.approx(0.25, abs=0.01)
    assert float(units.mean()) == pytest.approx(1, abs=0.02)


def test_a_stretch_does_not_depend_on_the_scale_of_the_cepstra_and_spares_other_features():
    how = Augmentation(tempo=0, channel=0, noise=0, ssl_dropout=0, stretch=0.05)
    (front_end, ones), x, y = cepstra(4), torch.randn(20, 6), torch.zeros(20, 1)
    spread = torch.tensor([9.0, 4, 2, 0.5, 1, 1])
    plain = draw_crops({"a": (x, y)}, [0], how, front_end, ones).features[0]
    scaled = draw_crops({"a": (x / spread, y)}, [0], how, front_end, spread[:4]).features[0]
    torch.testing.assert_close(scaled * spread, plain)
    assert (plain != x).any(0).tolist() == [True] * 4 + [False] * 2
