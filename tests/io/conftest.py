import socket

import pytest


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    """No reader may download anything."""

    def refuse(*_, **__):
        pytest.fail("a reader tried to use the network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
