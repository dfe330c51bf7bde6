import pytest


@pytest.fixture(params=["kernels", "pytorch"])
def engine(request, monkeypatch):
    """Runs a test on each implementation of the native method."""
    monkeypatch.setenv("EVLAYERS_KERNELS", "1" if request.param == "kernels" else "0")
