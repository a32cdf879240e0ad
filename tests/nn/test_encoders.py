import pytest
import torch

from hybrid_ssm.nn.encoders import ConvEncoder, RecurrentEncoder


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


def test_the_lstms_are_torchs_bidirectional_ones_on_each_sequence_alone():
    encoder, frames, lengths = RecurrentEncoder(3, 8), torch.randn(3, 9, 3), [9, 4, 1]
    peer = torch.nn.LSTM(8, 4, 2, batch_first=True, bidirectional=True)
    for suffix, layers in {"": encoder.onward, "_reverse": encoder.backward}.items():
        for depth, layer in enumerate(layers):
            for name, weights in layer.named_parameters():
                getattr(peer, f"{name[:-1]}{depth}{suffix}").data = weights.data
    outputs = encoder(frames, valid=torch.arange(9) < torch.tensor(lengths)[:, None])
    for ours, x, length in zip(outputs, frames, lengths, strict=True):
        expected = peer(torch.nn.functional.gelu(encoder.entry(x[:length])))[0]
        torch.testing.assert_close(ours[:length], expected)
