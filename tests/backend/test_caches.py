import numpy as np

from qjax.backend import caches


def test_the_least_recently_used_go_once_the_bytes_are_spent(monkeypatch):
    monkeypatch.setattr(caches, "MOST_BYTES", 2.5 * 2**20)
    made = []

    @caches.kept
    def array(name, megabytes=1):
        made.append(name)
        return np.zeros(megabytes * 2**20, np.int8)

    for name in "abacab":
        array(name)
    assert made == list("abcb")
    assert array("large", 3) is array("large", 3)
