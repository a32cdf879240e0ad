from tests.tiny import _hdm

outputs = _hdm.speech_outputs


def arguments(folder):
    return ["--config=hdm_formants", *_hdm.speech_arguments(folder)]
