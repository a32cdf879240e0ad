from tests.tasks.coding.cases import tiny_arguments, tiny_outputs


def arguments(folder):
    return ["--config=codec_dpcm", *tiny_arguments(folder)]


def outputs(system, folder):
    return tiny_outputs(system, folder, excitation_noise=0.3)
