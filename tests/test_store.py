import io

import pytest

from privacyguard.store import Store
from tests.support.steps import refused


@pytest.fixture
def store(tmp_path):
    (tmp_path / "a store").mkdir()
    return Store((tmp_path / "a store").as_uri())


@pytest.mark.parametrize("wrap", [bytes, io.BytesIO])
def test_an_object_comes_back_until_it_is_deleted(store, wrap):
    content = bytes(range(256)) * 50_000
    store.put("datasets/a", wrap(content))
    assert b"".join(store.read("datasets/a", len(content))) == content
    store.delete("datasets/a")
    store.delete("datasets/a")
    with refused("missing-object", "datasets/a"):
        store.check("datasets/a")


def test_an_object_over_the_limit_is_not_read(store):
    store.put("datasets/a", bytes(11))
    with refused("too-large"):
        next(store.read("datasets/a", 10))


def test_a_store_that_is_gone_is_named_and_not_made_anew(tmp_path):
    store = Store((tmp_path / "gone").as_uri())
    with refused("store-unreachable", store.url):
        store.put("datasets/a", b"")
    assert not (tmp_path / "gone").exists()


@pytest.mark.parametrize("url", ["/data", "file://data/store", "file:data", "file://"])
def test_a_url_that_could_mean_another_folder_is_refused(url):
    with refused("bad-input", "file:///path"):
        Store(url)
