"""The kernels on a CUDA device."""


def device(index: int) -> None:
    return None
