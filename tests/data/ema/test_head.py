import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from hybrid_ssm.data.ema.corpus import find_head_motion, read_alone
from hybrid_ssm.data.ema.head import remove_head_motion, rigid_fit, usual_pose
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.columns import socket_names
from hybrid_ssm.formats.articulography.reader import Articulation, Articulograph, read_articulation
from tests.data.ema.labs import SKULL, nodding
from tests.formats import samples

TIMES = np.arange(300) / 200
TONGUE = 8 * np.sin(TIMES[:, None, None] * np.arange(11, 20).reshape(3, 3))
STILL_HEAD = np.hstack([np.tile(SKULL, (300, 1, 1)), TONGUE])


def moved(points, seed=0):
    return nodding(points, TIMES, np.random.default_rng(seed))


def recording(points, kind="table"):
    names = socket_names(range(1, points.shape[1] + 1))
    return Articulation(TIMES, names, points.reshape(len(points), -1), kind)


@given(st.integers(0, 1000), st.integers(3, 6))
def test_the_fit_is_that_of_scipy(seed, count):
    random = np.random.default_rng(seed)
    points, template = 50 * random.normal(size=(2, count, 3))
    with_a_lost_one = np.vstack([points, [np.nan] * 3])[None], np.vstack([template, [9, 9, 9]])
    R, t, _ = rigid_fit(*with_a_lost_one)
    expected = Rotation.align_vectors(template - template.mean(0), points - points.mean(0))[0]
    assert_allclose(R[0], expected.as_matrix(), atol=1e-7)
    assert_allclose(R[0] @ points.mean(0) + t[0], template.mean(0), atol=1e-7)


def test_head_motion_is_removed_while_the_references_can_be_trusted():
    points = moved(STILL_HEAD)
    points[20:30, 0] = points[200:260, 1] = np.nan
    track = remove_head_motion(recording(points), [1, "ch2", 3], SKULL)
    tongue = track.positions[:, 9:].reshape(-1, 3, 3)
    assert np.isnan(tongue).any((1, 2)).nonzero()[0].tolist() == list(range(200, 261))
    assert np.nanmedian(abs(tongue - TONGUE)) < 0.01 and np.nanmax(abs(tongue - TONGUE)) < 0.5
    assert track.moving == track.channels[9:]


def test_a_reference_that_is_not_on_the_head_is_refused():
    with pytest.raises(InputError, match="not fixed to the head"):
        remove_head_motion(recording(moved(STILL_HEAD)), [1, 2, 4], SKULL)


def test_references_must_keep_their_shape():
    points = moved(STILL_HEAD)
    usual_pose(points[:, :3])
    with pytest.raises(InputError, match="do not move as one body"):
        usual_pose(points[:, [0, 1, 3]])
    with pytest.warns(UserWarning, match="miss their usual shape"):
        remove_head_motion(recording(points), [1, 2, 3], 1.02 * SKULL)


@pytest.mark.parametrize(
    "plate", [[[0, 0, 0], [-40, 20, 0], [-40, -20, 0]], [[0, 0, 0], [-40, 0, 0]]]
)
def test_a_bite_plane_gives_the_axes(plate, tmp_path):
    askew = Rotation.from_rotvec([2, -1, 0.5]).as_matrix()
    bite = np.tile(np.vstack([SKULL, plate]), (300, 1, 1))
    for seed, (name, points) in enumerate({"bite.tsv": bite, "take.tsv": STILL_HEAD}.items()):
        (tmp_path / name).write_bytes(samples.ndi_wave(TIMES, moved(points, seed) @ askew - 200))
    coils = [4, 5, 6][: len(plate)]
    ema = Articulograph(references=[1, 2, 3], bite_plane=tmp_path / "bite.tsv", bite_coils=coils)
    positions = read_alone(tmp_path / "take.tsv", ema).positions
    assert_allclose(positions, STILL_HEAD.reshape(300, -1), atol=0.03)


def test_moving_references_are_noticed_and_a_jaw_is_not():
    assert find_head_motion(recording(moved(STILL_HEAD)))[0] == ["ch1", "ch2", "ch3"]
    assert (
        find_head_motion(recording(np.hstack([STILL_HEAD, moved(STILL_HEAD[:, :3] / 4)]))) is None
    )
    assert "NDI Wave leaves" in find_head_motion(recording(TONGUE, "NDI Wave"))[1]


def test_real_recordings_without_head_motion_pass(data):
    for path in (data / "formats/ag50x/0023.pos", *data.glob("formats/haskins/*.mat")):
        assert find_head_motion(read_articulation(path)) is None
