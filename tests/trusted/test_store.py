import io

import pytest

from harness.world import policy, rows
from privacyguard.trusted.store import Store
from tests.support import s3
from tests.support.steps import refused


@pytest.fixture
def bucket(monkeypatch):
    with s3.bucket(monkeypatch) as bucket:
        yield bucket


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path):
    if request.param == "s3":
        return Store(request.getfixturevalue("bucket")[0])
    (tmp_path / "a store").mkdir()
    return Store((tmp_path / "a store").as_uri())


@pytest.mark.parametrize("wrap", [bytes, io.BytesIO])
def test_an_object_comes_back_until_it_is_deleted(store, wrap):
    content = bytes(range(256)) * 50_000
    store.put("datasets/a", wrap(content))
    assert b"".join(store.read("datasets/a", len(content), exact=True)) == content
    store.delete("datasets/a")
    store.delete("datasets/a")
    with refused("missing-object", "datasets/a"):
        store.check("datasets/a")


def test_an_object_of_another_size_is_named_and_not_read(store):
    store.put("datasets/a", bytes(11))
    with refused("swapped-object", "11 bytes"):
        next(store.read("datasets/a", 10))
    with refused("truncated-object", "should have 12"):
        next(store.read("datasets/a", 12, exact=True))


def test_a_write_that_breaks_off_leaves_the_old_object(store):
    class Breaking(io.BytesIO):
        def read(self, size=-1):
            if self.tell() > 9_000_000:
                raise OSError("The disk is gone")
            return super().read(size)

    store.put("datasets/a", b"old")
    with refused("store-unreachable"):
        store.put("datasets/a", Breaking(bytes(20_000_000)))
    assert b"".join(store.read("datasets/a", 3)) == b"old"


def test_a_folder_that_is_gone_is_named_and_not_made_anew(tmp_path):
    store = Store((tmp_path / "gone").as_uri())
    with refused("store-unreachable", store.url):
        store.put("datasets/a", b"")
    assert not (tmp_path / "gone").exists()


def test_a_keeper_does_not_start_on_a_bucket_that_does_not_exist(world, bucket):
    with refused("store-unreachable", "s3://no-data"):
        world.another_broker(store=bucket[0].replace("s3://", "s3://no-"))


@pytest.mark.parametrize("environment", [{}, {"AWS_WEB_IDENTITY_TOKEN_FILE": "token"}])
def test_without_whole_credentials_none_are_looked_for(monkeypatch, environment):
    monkeypatch.setattr("os.environ", environment)
    store = Store("s3://data?endpoint=http://127.0.0.1:1")
    assert store._bucket.config["skip_signature"] == "true"


@pytest.mark.parametrize(
    "url",
    [
        *("/data", "file://data/store", "file:data", "file://", "s3://", "http://["),
        *("s3://me:SECRET@data", "s3://data?secret_access_key=SECRET", "s3://data?endpoint=x"),
        "s3://data?endpoint=http://me:SECRET@127.0.0.1:1",
    ],
)
def test_a_url_that_is_unclear_or_holds_a_secret_is_refused(url):
    with refused("bad-input", "file:///path") as caught:
        Store(url)
    assert "SECRET" not in str(caught.value)


def test_a_job_runs_from_a_bucket_and_costs_nothing_when_that_is_down(world, bucket, tmp_path):
    url, take_down = bucket
    broker, (_, cee) = world.another_broker(store=url), world.start_cee(stores=[url])
    network = world.connect(tmp_path, broker=broker.url, cee=cee)
    owner, lab = network.owner("clinic"), network.consumer("lab")
    offer = owner.publish(rows(), policy()).offer
    assert lab.run(offer).json == {"groups": [{"count": 20}]}

    def after_payment(step):
        if step.startswith("Running"):
            take_down()

    network._connection.say = after_payment
    with refused("store-unreachable", r"s3://data.*0\.01 ETH is refunded"):
        lab.run(offer)
    with refused("store-unreachable", "s3://data"):
        lab.run(offer)
    assert sorted(job.state for job in lab.jobs()) == ["completed", "refunded"]
    assert lab.withdraw() == 10**16
    broker.stop()
