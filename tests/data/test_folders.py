import io

import pytest
import soundfile
from scipy.io import loadmat

from hybrid_ssm.data.folders import find_recordings
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.formats.labels.reader import read_labels
from tests.formats import samples


def lay_out(root, names, **options):
    """For each recording, the names of its articulography and its labels; and the orphans."""
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()

    def short(path):
        return path and path.relative_to(root).as_posix()

    recordings, orphans = find_recordings(root, **options)
    found = {r.name: (short(r.articulation), short(r.labels)) for r in recordings}
    return found, list(map(short, orphans))


def test_names_may_have_any_case_spaces_and_accents(tmp_path):
    names = ["wav/Café 1.WAV", "EMA/cafe\u0301 1.Ema", "wav/._Café 1.WAV", ".old/Café 1.ema"]
    assert lay_out(tmp_path, names) == ({"wav/Café 1": (names[1], None)}, [])


@pytest.mark.parametrize("layout", ["{speaker}/{kind}", "{kind}/{speaker}", "{speaker}"])
def test_equal_stems_stay_with_their_speakers(layout, tmp_path):
    def name(speaker, stem, kind):
        return f"{layout.format(speaker=speaker, kind=kind)}/{stem}.{kind}"

    pairs = [(name(s, "a", "wav"), name(s, "a", "ema")) for s in ("ann", "bob")]
    strays = name("ann", "b", "wav"), name("bob", "b", "ema")
    found, orphans = lay_out(tmp_path, [*pairs[0], *pairs[1], *strays])
    assert found == {wav[:-4]: (ema, None) for wav, ema in [*pairs, (strays[0], None)]}
    assert orphans == [strays[1]]


def test_notes_and_prompts_are_not_articulography(tmp_path):
    names = ["s1.wav", "s1.flac", "s1.csv", "s1.txt", "s2.csv", "speakers.csv", "s3.wav", "s3.txt"]
    assert lay_out(tmp_path, names) == ({"s1": ("s1.csv", None), "s3": (None, None)}, ["s2.csv"])


def test_two_equally_near_partners_are_an_error(tmp_path):
    with pytest.raises(InputError, match=r"both .*clean.* and .*raw"):
        lay_out(tmp_path, ["wav/a.wav", "raw/a.ema", "clean/a.ema"])


def test_linked_folders_are_followed_but_not_in_circles(tmp_path):
    lay_out(tmp_path / "store", ["a.wav"])
    (tmp_path / "corpus").mkdir()
    (tmp_path / "corpus/linked").symlink_to(tmp_path / "store")
    (tmp_path / "store/back").symlink_to(tmp_path / "corpus")
    assert lay_out(tmp_path / "corpus", []) == ({"linked/a": (None, None)}, [])


def test_one_mlf_labels_many_recordings(tmp_path):
    entries = (f'"*/{speaker}/a.lab"\n0 900000 {speaker}\n.\n' for speaker in ("ann", "bob"))
    (tmp_path / "all.mlf").write_text("#!MLF!#\n" + "".join(entries))
    found, _ = lay_out(tmp_path, ["ann/a.wav", "bob/a.wav"])
    assert [read_labels(tmp_path / lab)[0].phone for _, lab in found.values()] == ["ann", "bob"]


def test_an_mview_file_is_a_whole_recording(tmp_path):
    (tmp_path / "a.mat").write_bytes(samples.mview())
    assert lay_out(tmp_path, []) == ({"a": ("a.mat", "a.mat")}, [])


def test_an_mview_file_may_have_its_audio_beside_it(tmp_path):
    struct = loadmat(io.BytesIO(samples.mview()))["take"]
    for name in ("a.mat", "palate.mat"):
        (tmp_path / name).write_bytes(samples.matlab(take=struct[:, 1:]))
    soundfile.write(tmp_path / "a.wav", samples.SOUND, 16000, "FLOAT")
    assert lay_out(tmp_path, []) == ({"a": ("a.mat", None)}, [])
    assert (read_audio(tmp_path / "a.mat", 16000) == samples.SOUND).all()


def test_corrected_positions_win_over_raw_ones(tmp_path):
    names = ["wav/0001.opus", "pos/0001.pos", "rawpos/0001.pos"]
    assert lay_out(tmp_path, names) == ({"wav/0001": ("pos/0001.pos", None)}, [])


def test_excluded_files_and_parts_not_asked_for_are_in_nobody_s_way(tmp_path):
    names = ["wav/a.wav", "wav/b.wav", "raw/a.ema", "clean/a.ema", "clean/b.ema", "bad.mlf"]
    found = lay_out(tmp_path, names, exclude=["raw/*", "b.wav"], parts=["articulation"])
    assert found == ({"wav/a": ("clean/a.ema", None)}, [])
    assert lay_out(tmp_path, [], exclude="b", parts=[]) == ({"wav/a": (None, None)}, [])


def test_a_pattern_that_excludes_nothing_is_named(tmp_path):
    with pytest.warns(UserWarning, match=r"'\*palte' matches no file") as caught:
        lay_out(tmp_path, ["a.wav", "a.ema", "a.lab", "palate.ema"], exclude=["*palte", "a.lab"])
    assert len(caught) == 1


def test_audio_that_is_not_read_is_named_with_the_way_out(tmp_path):
    with pytest.raises(InputError, match=r"\.m4a.*ffmpeg"):
        lay_out(tmp_path, ["a.m4a"])
