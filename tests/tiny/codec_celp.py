from tests.tasks.coding.cases import tiny_arguments, tiny_outputs


def arguments(folder):
    return ["--config=codec_celp", *tiny_arguments(folder), "--model.codewords=8"]


def outputs(system, folder):
    return tiny_outputs(system, folder, excitation_noise=0.3)
