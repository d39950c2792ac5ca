import random

import pytest

from privacyguard.trusted.errors import InputError, PrivacyGuardError
from privacyguard.trusted.protocol import sealing
from privacyguard.trusted.protocol.sealing import DataCipher, OpeningKey

KEY, OTHER, TERMS, OWNER = b"k" * 32, b"o" * 32, b"t" * 32, "0x" + "1" * 40
PLAIN = random.Random(0).randbytes(50_000)


def spoiled(data):
    yield from (b"", data[:10], data[:-1], data[: len(data) // 2], data + b"\0")
    for at in (0, len(data) // 2, len(data) - 1):
        yield data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def encrypted():
    cipher = DataCipher(KEY, TERMS, OWNER)
    data = cipher.encrypt(PLAIN[:100]) + cipher.encrypt(PLAIN[100:]) + cipher.finish()
    return data, cipher.content


def decrypted(data, content, key=KEY, terms=TERMS, owner=OWNER):
    pieces = (data[at : at + 7000] for at in range(0, len(data), 7000))
    return b"".join(DataCipher(key, terms, owner).decrypt(pieces, content, "one"))


def test_a_sealed_message_opens_only_unaltered_for_its_key_and_label():
    sealed = sealing.seal(OpeningKey(KEY).public, "grant", b"secret")
    assert OpeningKey(KEY).open("grant", sealed) == b"secret"
    attempts = [(OTHER, "grant", sealed), (KEY, "result", sealed)]
    for key, label, data in attempts + [(KEY, "grant", data) for data in spoiled(sealed)]:
        with pytest.raises(PrivacyGuardError) as caught:
            OpeningKey(key).open(label, data)
        assert caught.value.code == "cannot-open"


@pytest.mark.parametrize(
    "public", [b"", b"\xff" * 1216, bytes(1216)], ids=["short", "high", "zero"]
)
def test_nothing_is_sealed_to_an_invalid_key(public):
    with pytest.raises(InputError, match="not valid"):
        sealing.seal(public, "grant", b"secret")


def test_a_derived_key_depends_on_secret_label_and_context():
    inputs = [(KEY, "a", b"b"), (OTHER, "a", b"b"), (KEY, "ab", b""), (KEY, "a", b""), (KEY, "b")]
    assert len({sealing.derive(*given) for given in inputs * 2}) == len(inputs)


def test_a_ciphertext_opens_only_unaltered_for_its_key_label_and_context():
    data = sealing.encrypt(KEY, "state", PLAIN, b"one")
    assert sealing.decrypt(KEY, "state", data, b"one") == PLAIN
    assert sealing.decrypt(OTHER, "state", data, b"one") is None
    assert sealing.decrypt(KEY, "result", data, b"one") is None
    assert sealing.decrypt(KEY, "state", data, b"two") is None
    assert all(sealing.decrypt(KEY, "state", bad, b"one") is None for bad in spoiled(data))


def test_a_dataset_decrypts_in_pieces_of_any_size():
    assert decrypted(*encrypted()) == PLAIN


@pytest.mark.parametrize("change", [{"key": OTHER}, {"terms": OTHER}, {"owner": "0x" + "2" * 40}])
def test_a_dataset_is_bound_to_its_key_terms_and_owner(change):
    with pytest.raises(PrivacyGuardError, match="doesn't match its id"):
        decrypted(*encrypted(), **change)


def test_an_altered_or_swapped_dataset_is_refused():
    data, content = encrypted()
    for bad in (*spoiled(data), encrypted()[0]):
        with pytest.raises(PrivacyGuardError) as caught:
            decrypted(bad, content)
        assert caught.value.code == "altered-ciphertext"


def test_content_commits_to_the_key():
    assert DataCipher(KEY, TERMS, OWNER).content != DataCipher(OTHER, TERMS, OWNER).content
