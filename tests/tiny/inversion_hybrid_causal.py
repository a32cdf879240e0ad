from hybrid_ssm.data.ema.toy_speech import write_corpus
from tests.tiny._hybrid import SMALL
from tests.tiny.inversion_jmls import outputs  # noqa: F401


def arguments(folder):
    write_corpus(folder, utterances=7, phones=4)
    return ["--config=inversion_hybrid_causal", f"--data.root={folder}", *SMALL]
