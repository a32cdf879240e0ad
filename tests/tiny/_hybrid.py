import torch

SMALL = [
    "--data.front_end.cepstra=6",
    "--model.width=8",
    "--model.dilations=[1,2,4]",
    "--model.chains=5",
    "--model.modes=2",
    "--model.augmentation.crop=0.6",
]


def write_speech_model(folder, family="Wav2Vec2", seed=0, **settings):
    """A self-supervised model of three small layers, with random weights."""
    import transformers

    config = getattr(transformers, f"{family}Config")(
        hidden_size=8,
        num_hidden_layers=3,
        num_attention_heads=2,
        intermediate_size=8,
        conv_dim=[4] * 7,
        num_conv_pos_embeddings=4,
        num_conv_pos_embedding_groups=2,
        **settings,
    )
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        model = getattr(transformers, f"{family}Model")(config).eval()
    model.save_pretrained(folder)
    return model
