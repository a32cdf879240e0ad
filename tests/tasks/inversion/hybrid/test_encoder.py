import pytest
import torch

from hybrid_ssm.tasks.inversion.hybrid.encoder import ConvEncoder


@pytest.mark.parametrize(("look_ahead", "ahead"), [(None, 8), (4, 4), (2, 2), (0, 0)])
def test_an_output_sees_its_stated_frames_and_no_others(look_ahead, ahead):
    encoder = ConvEncoder(3, 16, (1, 2, 4, 1), look_ahead)
    assert (encoder.behind, encoder.ahead) == (16 - ahead, ahead)
    frames = torch.randn(1, 16 + 9, 3, requires_grad=True)
    outputs = encoder(frames)
    assert outputs.shape == (1, 9, 16)
    outputs[0, 5, 0].backward()
    assert frames.grad[0].any(1).nonzero().ravel().tolist() == list(range(5, 5 + 17))


@pytest.mark.parametrize("look_ahead", [None, 3, 0])
def test_the_residual_path_keeps_to_the_present_frame(look_ahead):
    encoder, frames = ConvEncoder(3, 4, (1, 2, 4), look_ahead), torch.randn(1, 20, 3)
    present = frames[:, encoder.behind :][:, :6]
    torch.testing.assert_close(
        encoder(frames, torch.zeros_like), encoder.exit(encoder.entry(present))
    )
