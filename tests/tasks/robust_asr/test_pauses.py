import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.tasks.robust_asr.pauses import noise_frames, segments


@given(st.integers(1, 3000), st.integers(100, 800))
def test_segments_cover_all_and_none_is_too_long_or_a_sliver(frames, most):
    runs = segments(np.random.default_rng(frames).normal(size=frames), most)
    assert np.concatenate([np.arange(frames)[run] for run in runs]).tolist() == [*range(frames)]
    assert all(min(frames, most // 3) <= run.stop - run.start <= most for run in runs)


def test_cuts_fall_in_pauses():
    energy = np.full(300, 20.0)
    energy[140:160] = 10
    assert 140 < segments(energy, 200)[0].stop < 160


def test_noise_comes_from_the_ends_unless_they_hold_speech():
    energy = np.full(200, 20.0)
    energy[:30], energy[100:115], energy[-30:] = 11, 10, 11
    assert np.flatnonzero(noise_frames(energy)).tolist() == [*range(15), *range(185, 200)]
    assert np.flatnonzero(noise_frames(energy[30:-30])).tolist() == [*range(70, 85)]
    assert noise_frames(energy[:1]).tolist() == [True]
