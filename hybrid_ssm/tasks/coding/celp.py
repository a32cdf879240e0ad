"""Code-excited linear prediction with switched predictors."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hybrid_ssm.inference.markov.hmm import forward_backward, viterbi
from hybrid_ssm.inference.markov.noisy_chain import chain_filter, log_emissions
from hybrid_ssm.settings import require
from hybrid_ssm.tasks.coding.codebook import Choices, Codebook
from hybrid_ssm.tasks.coding.message import Message, in_pieces
from hybrid_ssm.tasks.coding.pitch import HIGHEST, LOWEST
from hybrid_ssm.tasks.coding.system import Codec, Speech
from hybrid_ssm.training.em import Statistics
from hybrid_ssm.training.system import Batch

_HARMLESS = 0.01  # noise that never moves an index halfway to the next


class CELP(Codec):
    """Sends a codeword's index for each subframe, and its gain and pitch on the side.

    Args:
        modes: the number of predictors.
        order: the samples that each looks back.
        frame: the seconds for which the encoder keeps a predictor.
        floor: white noise under each frame's spectrum, as a share of its power. More of it costs
            prediction gain, and makes a wrong mode do less harm.
        subframes: the codewords in a frame.
        codewords: the size of the codebook.
        weighting: 1 searches for the best SNR; less moves the error under the formants.
        caution: how far the encoder shuns changes of mode that a noisy channel makes costly.
        channel_noise: on the modes' levels, in validation and test.
    """

    name = "celp"
    options = ("viterbi",)

    def __init__(
        self,
        modes: int = 16,
        order: int = 10,
        frame: float = 0.01,
        floor: float = 1e-4,
        subframes: int = 2,
        codewords: int = 128,
        weighting: float = 0.8,
        caution: float = 1.0,
        channel_noise: float = 1.0,
    ) -> None:
        super().__init__(modes, order, frame, floor, caution, channel_noise)
        require(subframes >= 1, "subframes", "1 or more", subframes)
        require(1 <= codewords <= 4096, "codewords", "1 to 4,096", codewords)
        require(0 <= weighting <= 1, "weighting", "0 to 1", weighting)
        self.subframes, self.codewords, self.weighting = subframes, codewords, weighting

    def build(self, description: dict[str, Any]) -> None:
        super().build(description)
        size, rest = divmod(self.hop, self.subframes)
        require(not rest, "subframes", f"a divisor of a frame's {self.hop} samples", self.subframes)
        delays = range(int(self.rate / HIGHEST), int(self.rate / LOWEST) + 1)
        self.codebook = Codebook(self.codewords, size, delays, self.weighting)

    def initialise(self, sample: list[Batch]) -> None:
        super().initialise(sample)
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
