import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.articulography.reader import Articulograph, read_articulation
from hybrid_ssm.formats.audio.reader import read_original
from tests.formats import samples
from tests.formats.samples import ARTICULATION, CHANNELS, POSITIONS, TIMES


@pytest.fixture
def read(tmp_path):
    def run(content, name="take.ema", **settings):
        (tmp_path / name).write_bytes(content)
        return read_articulation(tmp_path / name, Articulograph(**settings))

    return run


@pytest.mark.parametrize("name", ARTICULATION)
def test_every_format_gives_the_same_recording(name, read):
    content, settings = ARTICULATION[name]
    track = read(content, name, **settings)
    track.check_motion()
    assert track.moving == CHANNELS
    assert_allclose(track.times, TIMES, atol=1e-7)
    assert_allclose(track.positions[:, :6], POSITIONS, rtol=1e-6)


def test_mngu0_is_in_centimetres_and_midsagittal(read):
    track = read(samples.est(np.insert(POSITIONS / 10, [3, 6], 0.5, 1), samples.MNGU0, "<"))
    assert track.moving == ["tt_py", "tt_pz", "ll_py", "ll_pz"]
    assert_allclose(track.positions, POSITIONS, rtol=1e-6)


def test_still_coils_and_empty_sockets_are_not_learned(read):
    track = read(samples.carstens(12), "take.pos")
    assert track.moving == track.channels[:6]
    assert np.isnan(track.positions[:, 9:]).all()


def test_a_break_loses_the_frame(read):
    track = read(samples.est(100 * POSITIONS).replace(b"\n0.005 1.0", b"\n0.005 0"))
    assert np.isnan(track.positions).all(1).tolist() == [i == 1 for i in range(40)]


@pytest.mark.parametrize("scale", [0.01, 0.1, 10, 100])
def test_a_wrong_unit_is_noticed(scale, read):
    with pytest.raises(InputError, match=r"data\.ema\.unit"):
        read(samples.est(100 * scale * POSITIONS)).check_motion()


def test_a_stated_unit_turns_little_motion_into_a_warning(read):
    with pytest.warns(UserWarning, match="too little"):
        read(samples.est(POSITIONS / 10), unit="mm").check_motion()


TIMED = [["time", *CHANNELS]]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (samples.npy(POSITIONS), {}, "data.ema.rate"),
        (samples.npy(POSITIONS), {"rate": 200, "names": ["a"]}, "6 channels"),
        (samples.npy(np.array([{}])), {}, "pickled"),
        (samples.est(POSITIONS), {"rate": 250}, "200 Hz"),
        (samples.est(POSITIONS, ["a_x"] * 6), {}, "6 channels are called"),
        (samples.est(POSITIONS, order="<")[:-32], {}, "39 frames, but its header says 40"),
        (samples.table(TIMED, 1000 * TIMES, POSITIONS), {}, "milliseconds"),
        (samples.table(TIMED, TIMES[::-1], POSITIONS), {}, "do not rise"),
        (samples.matlab(a=POSITIONS, b=POSITIONS), {}, "one matrix"),
        (samples.ndi_wave(TIMES, samples.POINTS).replace(b"20.0", b"20,0"), {}, "decimal mark"),
        (samples.ndi_front(TIMES, samples.POINTS).replace(b"1 Status", b"1"), {}, "a state"),
        (b"MATLAB 7.3 MAT-file", {}, "-v7"),
        (samples.carstens(8, samples.AG501)[:-4], {}, "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubt_and_damage_are_named(content, settings, message, read):
    with pytest.raises(InputError, match=f"take.ema: .*{message}"):
        read(content, **settings)


def test_both_forms_of_the_mocha_utterance_agree(data):
    text, binary = (
        read_articulation(data / f"formats/mocha/{form}/fsew0_001.ema")
        for form in ("ascii", "binary")
    )
    coils = ["li", "ul", "ll", "tt", "tb", "td", "v"]
    assert text.moving == binary.moving
    assert sorted(text.moving) == sorted(f"{coil}_{axis}" for coil in coils for axis in "xy")
    assert_allclose(text.positions, binary.positions, atol=1e-6)
    assert text.rate == pytest.approx(500) == binary.rate
    raw = np.loadtxt(data / "formats/mocha/ascii/fsew0_001.ema")
    assert_allclose(text.positions[:, text.channels.index("tb_x")], raw[:, 12] / 100)
    binary.check_motion()


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("ag50x/ag500.pos", "ag50x/ag500.txt"),
        ("ag50x/ag501.pos", "ag50x/ag501.txt"),
        ("est/esttrack.bin", "ag50x/ag500.txt"),
        ("est/esttrack.txt", "ag50x/ag500.txt"),
    ],
)
def test_counting_patterns_equal_their_text_twins(name, twin, data):
    expected = np.loadtxt(data / "formats" / twin, skiprows=1).reshape(10, -1, 7)[..., :3]
    assert_allclose(read_articulation(data / "formats" / name).positions, expected.reshape(10, -1))


def test_a_real_mview_file_reads_as_in_scipy(data):
    (path,) = (data / "formats/haskins").glob("*.mat")
    audio, *coils = loadmat(path, simplify_cells=True)[path.stem]
    expected = np.hstack([coil["SIGNAL"][:, :3] for coil in coils])
    assert_array_equal(read_articulation(path).positions, expected)
    samples, rate = read_original(path)
    assert rate == audio["SRATE"]
    assert_array_equal(samples, audio["SIGNAL"])


@pytest.mark.parametrize("write", [samples.ndi_wave, samples.ndi_front])
def test_ndi_loses_the_frames_that_it_marks(write, read):
    points = np.tile(samples.POINTS, (1, 5, 1))
    points[3:6, 0] = points[0, -1] = points[:, 4] = np.nan
    content = write(TIMES, points)
    german = content.replace(b".", b",").replace(b"\t", b";")
    for form in (content, german, b"Session 1\r\n" + content.replace(b"\n", b"\r\n")):
        track = read(form)
        assert_allclose(track.positions, points.reshape(40, -1))
        assert "ch5_x" not in track.moving
    with pytest.raises(InputError, match="line 41"):
        read(content[:-30])


def test_a_state_other_than_ok_is_lost_whatever_its_numbers(read):
    track = read(samples.ndi_wave(TIMES, samples.POINTS).replace(b"OK", b"Out of Volume", 1))
    assert np.isnan(track.positions).sum(1).tolist() == [3, *[0] * 39]


@pytest.mark.parametrize(
    "mark", [-3.697314e28, 9.96921e36, -999, 9999, 999.9, 1e6, 32767, 0, -1, 8888, 1e10]
)
@pytest.mark.filterwarnings("ignore:.*taken to mean missing")
def test_a_mark_is_a_lost_frame_in_any_table(mark, read):
    marked, expected = POSITIONS.copy(), POSITIONS.copy()
    marked[5:30, :3], expected[5:30, :3] = mark, np.nan
    for content in (
        samples.table([["Wav Time", *CHANNELS]], TIMES, marked),
        samples.est(marked, order="<"),
    ):
        assert_allclose(read(content, unit="mm").positions, expected, rtol=1e-6)


def test_any_number_that_is_held_far_from_a_column_is_a_mark(read):
    values = POSITIONS.copy()
    values[5:8, 1] = -123.5
    with pytest.warns(UserWarning, match="-123.5 is taken to mean missing"):
        lost = np.isnan(read(samples.est(values), unit="mm").positions)
    assert np.argwhere(lost).tolist() == [[5, 1], [6, 1], [7, 1]]


def test_a_measurement_that_looks_like_a_mark_stays(read):
    values = 100 * (POSITIONS - 20)
    values[4, 0], values[7, 3:] = 999, 0
    assert_allclose(read(samples.est(values)).positions, values / 100)


def test_ndi_may_have_a_row_of_units(read):
    header, rest = samples.ARTICULATION["front.tsv"][0].split(b"\n", 1)
    assert_allclose(read(header + b"\ns\t\t\t\t\tmm\tmm\tmm\n" + rest).positions, samples.POSITIONS)


def test_microbeam_pellets(read):
    values = np.tile(POSITIONS, 3)[:, :16]
    values[4:9, 4:6] = np.nan
    track = read(samples.microbeam(values), "tp001.txy")
    assert track.moving[4:6] == ["t1_x", "t1_y"] and track.times[1] == pytest.approx(0.006866)
    assert_allclose(track.positions, values)


def test_velocities_are_told_from_the_velum(read):
    names = ["tt_x", "vel_x", "vel_x_vel", "acc_tt_x", "tt_vx", "tt_tvel", "aperture"]
    track = read(samples.table([["time", *names]], TIMES, POSITIONS, POSITIONS[:, 0]))
    assert (track.moving, track.channels) == (["tt_x", "vel_x", "aperture"], names)


@pytest.mark.parametrize(
    "header",
    [
        "tt_x,tt_y,tt_x_v,d_tt_y,tt_y_dot,ttVelX",
        "tt_x,tt_y,tt_x (mm/s),tt_y [mm/s^2],tt_q0,tt_qx",
        "TTx,TTy,TTx_vel,TTy_vel,TTx_acc,TTy_acc",
        "jaw,v_x,jaw_vel,jaw_a,v_x_v,speed jaw",
    ],
)
def test_only_positions_are_learned_by_default(header, read):
    names = header.split(",")
    assert read(samples.table([["time", *names]], TIMES, POSITIONS)).moving == names[:2]


def test_a_number_that_the_file_lacks_is_refused(read):
    with pytest.raises(InputError, match="no 'ch4'"):
        read(samples.ndi_front(TIMES, samples.POINTS, [3, 7]), names={4: "tt"})


def test_a_stray_byte_may_follow_the_frames(read):
    track = read(samples.est(POSITIONS, order="<") + b"\n", unit="mm")
    assert_allclose(track.positions, POSITIONS, rtol=1e-6)


def test_dates_give_the_times_unless_a_column_of_numbers_does(read):
    rows = "2024-01-31 23:59:59.99,5,1\n2024-02-01 00:00:00.00,5.02,2"
    assert_allclose(read(f"day,jaw,tt_x\n{rows}".encode()).times, [0, 0.01])
    assert_allclose(read(f"day,time,tt_x\n{rows}".encode()).times, [5, 5.02])


def test_dashes_for_units_are_no_frame(read):
    assert read(b"time,tt_x\n-,-\n0,1\n0.01,2\n").positions.tolist() == [[1], [2]]


@pytest.mark.parametrize("model", ["ag500", "ag501"])
@pytest.mark.parametrize("skipped", [0, 1])
def test_carstens_text_equals_its_binary_twin(model, skipped, data, read):
    rows = (data / f"formats/ag50x/{model}.txt").read_bytes().splitlines(keepends=True)
    text, binary = (
        read(b"".join(rows[skipped:])),
        read_articulation(data / f"formats/ag50x/{model}.pos"),
    )
    assert text.channels == binary.channels
    assert_array_equal(text.times, binary.times)
    assert_array_equal(text.positions, binary.positions)


def test_a_real_ndi_table(data):
    path = data / "formats/ndi/knight_occlusal_001.tsv"
    track = read_articulation(path)
    live = ~np.isnan(track.positions).all(0)
    assert (len(track.times), live.sum()) == (400, 3 * 11)
    assert 1 / track.rate == pytest.approx(0.004996, abs=1e-6)
    raw = np.loadtxt(path, delimiter="\t", skiprows=1, usecols=[8, 9, 10, 89, 90, 91])
    assert_array_equal(track.positions[:, [0, 1, 2, 24, 25, 26]], raw)
