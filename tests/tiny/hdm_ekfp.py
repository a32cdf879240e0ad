from tests.tiny import _hdm

outputs = _hdm.token_outputs


def arguments(folder):
    return ["--config=hdm_ekfp", "--data.tokens=3", "--model.hidden=2", "--model.decoupled=true"]
