import os

import pyarrow.csv
import pytest

import privacyguard as pg
from harness.programs import SCHEMA
from harness.world import policy, rows
from privacyguard.client.owner import supply
from privacyguard.trusted.attestation.trust import Trust
from tests.support.steps import refused


@pytest.fixture
def clinic(world, tmp_path):
    return world.connect(tmp_path / "home").owner("clinic")


def copy_of(owner, dataset):
    return owner._connection.folder / "copies" / dataset.id[2:]


def test_a_copy_is_private_joins_another_offer_and_goes_with_its_dataset(world, clinic, tmp_path):
    first = clinic.publish(rows(30, note="a secret word"), policy())
    assert copy_of(clinic, first).stat().st_mode & 0o077 == 0
    assert not any(b"secret word" in p.read_bytes() for p in tmp_path.rglob("*") if p.is_file())
    other = world.owner().open(policy(schema={"fields": [{"name": "years", "type": "number"}]}))
    options = pg.ReadOptions(where="years >= 10")
    second = clinic.join(
        other.offer, None, source=first.id, columns={"years": "Age"}, options=options
    )
    found = world.consumer().run(other.offer, {"metrics": ["count", "mean:years"]}).json
    assert list(found["groups"][0].values()) == [20, 19.5]
    assert clinic.revoke(first.id).also_in == (other.offer,)
    assert (copy_of(clinic, first).exists(), copy_of(clinic, second).exists()) == (False, True)
    with refused("revoked", "Join with a file"):
        clinic.join(other.offer, None, source=first.id)


def test_the_same_file_is_the_same_table_whichever_columns_are_sent(clinic, tmp_path):
    pyarrow.csv.write_csv(rows(), path := tmp_path / "rows.csv")
    first, shown = clinic.publish(path, policy(), copy=False), []
    clinic.publish(rows(21), policy())
    clinic.publish(path, policy(schema={"fields": SCHEMA["fields"][:1]}), review=shown.append)
    assert (shown[0].other_offers, copy_of(clinic, first).exists()) == ((first.offer,), False)


def test_a_copy_goes_to_no_keeper_that_she_does_not_trust(world, clinic):
    first, offer = clinic.publish(rows(), policy()), world.owner().open(policy(schema=SCHEMA)).offer
    clinic._connection.home.save_trust(Trust())
    with pytest.raises(pg.AttestationError):
        clinic.join(offer, None, source=first.id)
    assert world.network.offer(offer).datasets == ()


@pytest.mark.parametrize("place", [10, 400, -1, None])
def test_a_damaged_copy_asks_for_the_file_and_sends_nothing(world, clinic, place):
    first, offer = clinic.publish(rows(), policy()), world.owner().open(policy(schema=SCHEMA)).offer
    data = bytearray(copy_of(clinic, first).read_bytes())
    if place is not None:
        data[place] ^= 1
    copy_of(clinic, first).write_bytes(data[: -20 if place is None else None])
    with refused("no-copy", "damaged. Give its file"):
        clinic.join(offer, None, source=first.id)
    assert world.network.offer(offer).datasets == ()


def test_a_copy_that_cannot_be_written_is_a_warning(clinic, caplog):
    clinic._connection.folder.mkdir(parents=True, exist_ok=True)
    (clinic._connection.folder / "copies").touch()
    assert clinic.publish(rows(), policy()).rows == 20
    assert "keeps no copy" in caplog.text


def test_copies_of_revoked_and_of_never_enrolled_datasets_are_deleted(world, clinic, monkeypatch):
    gone, kept = clinic.publish(rows(), policy()), clinic.publish(rows(21), policy())
    clinic._signer.send(
        clinic._connection.market.revoke(world.ledger.numbered(gone.offer).active()[0])
    )
    monkeypatch.setattr(supply, "Enrolment", None)
    with pytest.raises(TypeError):
        clinic.join(kept.offer, rows(22))
    clinic.usage()
    files = list(copy_of(clinic, kept).parent.iterdir())
    assert len(files) == 2
    for path in files:
        os.utime(path, (0, 0))
    clinic.usage()
    assert list(copy_of(clinic, kept).parent.iterdir()) == [copy_of(clinic, kept)]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"agee": "age"}, "no column 'agee'"),
        ({"age": "years"}, "no column 'years'"),
        ({"age": "sex"}, "2 columns are named `sex`"),
        (["age"], "--column is"),
    ],
)
def test_a_wrong_match_of_columns_is_named(world, columns, words):
    owner = world.owner()
    with refused("bad-input", words):
        owner.join(owner.open(policy(schema=SCHEMA)).offer, rows(), columns=columns)
