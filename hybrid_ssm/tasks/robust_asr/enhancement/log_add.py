"""How speech and noise add up in the cepstral domain."""

import torch
from torch import Tensor, nn

from hybrid_ssm.inference.gaussian import Affine, Gaussian, eye_like, matvec, symmetrize


class LogAddObservation(nn.Module):
    """Noisy cepstra ``y = s + C log(1 + exp(C+ (v - s)))`` of speech ``s`` and noise ``v``.

    The phase between the two adds to a band's log power an error of variance ``phase g (1 - g)``,
    where ``g`` is the noise's share of the band.

    Args:
        from_bands: ``C (n, bands)``, which makes cepstra of log powers.
        phase: ``(bands,)``.
    """

    from_bands: Tensor
    to_bands: Tensor
    phase: Tensor

    def __init__(self, from_bands: Tensor, phase: Tensor) -> None:
        super().__init__()
        self.register_buffer("from_bands", from_bands.contiguous(), False)
        self.register_buffer("to_bands", torch.linalg.pinv(from_bands).contiguous(), False)
        self.register_buffer("phase", phase.contiguous(), False)

    def forward(self, speech: Tensor, noise: Tensor) -> Tensor:
        """The noisy cepstra of ``speech (..., n)`` and ``noise (..., n)``."""
        ratio = (noise - speech) @ self.to_bands.T
        return speech + torch.logaddexp(ratio, ratio.new_zeros(())) @ self.from_bands.T

    def expand(self, speech: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """At one point: the Jacobian ``(..., n, n)`` by the noise, and the phase's covariance.

        With the noise's shares ``g``, they are ``G = C diag(g) C+`` and
        ``C diag(phase g (1 - g)) C'``. The Jacobian by the speech is ``I - G``.
        """
        share = torch.sigmoid((noise - speech) @ self.to_bands.T)[..., None, :]
        scaled = self.from_bands * (self.phase * share * (1 - share))
        return (self.from_bands * share) @ self.to_bands, scaled @ self.from_bands.T

    def linearise(self, speech: Tensor, noise: Tensor, belief: Gaussian) -> Affine:
        """The first-order vector Taylor series at a point, as a map of the speech alone.

        The noise is drawn from ``belief``, and so joins the map's offset and covariance.
        """
        G, phase = self.expand(speech, noise)
        F = eye_like(G) - G
        offset = self(speech, noise) - matvec(F, speech) + matvec(G, belief.mean - noise)
        return Affine(F, offset, symmetrize(G @ belief.cov @ G.mT + phase))
