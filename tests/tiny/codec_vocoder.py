from tests.tasks.coding.cases import tiny_arguments, tiny_outputs


def arguments(folder):
    return ["--config=codec_vocoder", *tiny_arguments(folder)]


def outputs(system, folder):
    return tiny_outputs(system, folder)
