from tests.tiny import _hdm

outputs = _hdm.token_outputs


def arguments(folder):
    return [
        "--config=hdm_gauss_newton",
        "--data.tokens=5",
        "--data.batch_size=4",
        "--model.hidden=3",
    ]
