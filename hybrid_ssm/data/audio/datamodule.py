"""A plain folder of audio."""

from collections.abc import Sequence
from pathlib import Path

from hybrid_ssm.data.audio.description import AudioDescription
from hybrid_ssm.data.base import DataModule
from hybrid_ssm.data.batches import Item
from hybrid_ssm.data.cache import Stored, cached, prepare_all
from hybrid_ssm.data.folders import Recording, Selection, find_recordings
from hybrid_ssm.errors import InputError
from hybrid_ssm.formats.audio.channels import AudioChannel, check_audio_channel
from hybrid_ssm.formats.audio.reader import read_audio
from hybrid_ssm.settings import require


class AudioDataModule(DataModule):
    """A folder of audio files of any rate and format.

    An utterance has ``name``, ``audio`` (its path) and ``features (N,)``, its samples.

    Args:
        root: the folder, nested or flat.
        test: patterns for the stems to test on; by default a share of the texts.
        val: patterns for the stems to validate on; by default a share of the texts.
        held_out: that share.
        rate: the sample rate in Hz that audio is converted to.
        batch_size: utterances in a batch.
        num_workers: processes that load batches.
        audio_channel: the channel that holds the speech, from 1, or mean; by default it is found.
        exclude: patterns for the stems or paths of files to leave out.
        group: what a share keeps together: text, speaker, utterance, or a regular expression for
            the name.
    """

    name = "audio"

    def __init__(
        self,
        root: Path | None = None,
        test: Selection = None,
        val: Selection = None,
        held_out: float = 0.1,
        rate: int = 8000,
        batch_size: int = 16,
        num_workers: int = 0,
        audio_channel: AudioChannel = None,
        exclude: Selection = None,
        group: str = "text",
    ) -> None:
        super().__init__(batch_size, num_workers, test, val, held_out, group)
        if root is None:
            raise InputError("data.root: give a folder of audio files, as --data.root DIR")
        require(4000 <= rate <= 48000, "rate", "4,000 to 48,000 Hz", rate)
        self.root, self.rate = Path(root), rate
        self.audio_channel, self.exclude = check_audio_channel(audio_channel), exclude

    def describe(self) -> AudioDescription:
        return {"rate": self.rate, "audio_channel": self.audio_channel}

    def split(self) -> dict[str, Sequence[Item]]:
        recordings, _ = find_recordings(self.root, self.exclude, parts=[])
        items = prepare_all(self._prepare, [r for r in recordings if self.wants(r.name, r.audio)])
        splits = self.divide(items)
        return {split: [items[index] for index in indices] for split, indices in splits.items()}

    def _prepare(self, recording: Recording) -> Stored:
        return cached(
            [recording.audio],
            [self.name, self.rate, self.audio_channel],
            lambda: {"features": read_audio(recording.audio, self.rate, self.audio_channel)},
            name=recording.name,
            audio=str(recording.audio),
        )
