"""Code-excited linear prediction with switched predictors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm.data.audio.description import AudioDescription
from hybrid_ssm.features.pitch import HIGHEST, LOWEST
from hybrid_ssm.inference.markov.hmm import forward_backward, viterbi
from hybrid_ssm.inference.markov.noisy_chain import chain_filter, log_emissions
from hybrid_ssm.learning.em import Statistics
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.coding.codebook import Choices, Codebook
from hybrid_ssm.tasks.coding.message import Message, in_pieces
from hybrid_ssm.tasks.coding.model import Coder, Speech

_HARMLESS = 0.01  # noise that never moves an index halfway to the next


class CELPCoder(Coder):
    """The encoder and the decoders of `CELP`, with its settings."""

    options = ("viterbi",)

    def __init__(self, description: AudioDescription, settings: Mapping[str, Any]) -> None:
        super().__init__(description, settings)
        self.subframes, self.codewords = settings["subframes"], settings["codewords"]
        size, rest = divmod(self.hop, self.subframes)
        require(not rest, "subframes", f"a divisor of a frame's {self.hop} samples", self.subframes)
        delays = range(int(self.rate / HIGHEST), int(self.rate / LOWEST) + 1)
        self.codebook = Codebook(self.codewords, size, delays, settings["weighting"])

    def initialise(self, recordings: list[np.ndarray]) -> None:
        super().initialise(recordings)
        self.codebook.initialise(torch.initial_seed())

    def describe_excitation(
        self, speech: Speech, modes: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        chosen = self._search([speech], [modes])[0]
        side = {"gains": chosen.gains, "delays": chosen.delays, "feedbacks": chosen.feedbacks}
        return chosen.words.to(chosen.gains), side

    def excitation(self, message: Message, decoder: str, **options: Any) -> Tensor:
        side, noise = message.side, message.excitation_noise
        chain, vectors = self.codebook.chain(noise), self.codebook.vectors

        def estimate(z: Tensor) -> Tensor:
            model = log_emissions(z[None], chain.levels, noise), chain.transition, chain.initial
            if options.get("viterbi"):
                return vectors[viterbi(*model).path[0]]
            if decoder == "smoother":
                return forward_backward(*model).probs[0] @ vectors
            probs = chain_filter(chain, z[None])[0]
            return probs @ vectors if decoder == "filter" else vectors[probs.argmax(1)]

        if noise > _HARMLESS:
            codewords = in_pieces(estimate, message.excitation, 4 * self.codewords)
        else:
            codewords = vectors[message.excitation.round().long()]
        scaled = side["gains"][:, None] * codewords
        return self.codebook.excitation(scaled, side["delays"], side["feedbacks"])[:, None]

    def expect_excitation(self, utterances: list[Speech]) -> list[Statistics]:
        paths = [self.choose_modes(speech) for speech in utterances]
        return [
            self.codebook.expect(chosen, self._per_subframe(modes), self.bank.predictors)
            for chosen, modes in zip(self._search(utterances, paths), paths, strict=True)
        ]

    def maximise(self, statistics: Statistics) -> None:
        self.codebook.maximise(statistics, self.bank.predictors)
        super().maximise(statistics)

    def _search(self, utterances: list[Speech], paths: list[Tensor]) -> list[Choices]:
        """Search side by side, since each subframe has to wait for the one before it."""
        pairs = zip(utterances, paths, strict=True)
        residuals = [self.residual(*pair).view(-1, self.codebook.N) for pair in pairs]
        modes = self._per_subframe(pad_sequence(paths, batch_first=True))
        padded = pad_sequence(residuals, batch_first=True)
        chosen = self.codebook.search(padded, modes, self.bank.predictors)
        return [
            Choices(*(values[b, : len(residual)] for values in chosen))
            for b, residual in enumerate(residuals)
        ]

    def _per_subframe(self, modes: Tensor) -> Tensor:
        return modes.repeat_interleave(self.subframes, -1)
