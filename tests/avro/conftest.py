import importlib

import pytest

from ldpstream.avro import decoder


@pytest.fixture(params=["_kernel", "_fallback"])
def each_kernel(request, monkeypatch):
    module = importlib.import_module(f"ldpstream.avro.{request.param}")
    monkeypatch.setattr(decoder, "kernel", module)
