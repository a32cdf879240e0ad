import pytest

from hybrid_ssm.data.folders import find_recordings
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.labels.reader import read_labels
from tests.formats import samples


def lay_out(root, names):
    """For each recording, the names of its articulography and its labels; and the orphans."""
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()

    def short(path):
        return path and path.relative_to(root).as_posix()

    recordings, orphans = find_recordings(root)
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
