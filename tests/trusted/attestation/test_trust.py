import pytest

from privacyguard.client.home.folder import Home
from privacyguard.trusted.attestation.trust import Trust
from privacyguard.trusted.errors import InputError

PINS = dict.fromkeys(["mrtd", "rtmr0", "rtmr1", "rtmr2", "rtmr3"], "ab" * 48)
TDX = {"platform": "tdx", "roles": ["cee"], "measurements": PINS}
SGX = {"platform": "sgx", "roles": ["keeper"], "measurements": {"mrenclave": "cd" * 32}}
ROOT_ONLY = {"platform": "insecure-simulation", "roles": ["cee"], "root": "ef" * 32}
SIMULATED = ROOT_ONLY | {"measurements": {"mrtd": "ab" * 48}}
BOTH = {"roles": ["keeper", "cee"]}
LAX = {"tcb_status": ["UpToDate", "OutOfDate"]}


def trust(*entries, origins=()):
    return Trust.parse({"accept": entries, "rpc_origins": origins}, "The trust file")


def without(name):
    return {key: value for key, value in PINS.items() if key != name}


@pytest.mark.parametrize(
    "original", [Trust(), trust(TDX | LAX, SGX, ROOT_ONLY, origins=["https://rpc.example:8545"])]
)
def test_a_written_file_loads_as_it_was(tmp_path, original):
    path = tmp_path / "trust.toml"
    Home(tmp_path).save_trust(original)
    assert Trust.load(path) == original


def test_only_up_to_date_machines_are_accepted_by_default():
    assert trust(TDX).accept[0].tcb_status == ("UpToDate",)


def test_a_compose_hash_may_stand_for_rtmr3():
    pins = without("rtmr3") | {"compose_hash": "01" * 32}
    assert trust(TDX | {"measurements": pins}).accept[0].measurements == pins


def test_spelling_and_order_do_not_change_the_encoding():
    other = SGX | {"roles": ["cee", "keeper"], "measurements": {"mrenclave": "0x" + "CD" * 32}}
    assert trust(other).encode() == trust(SGX | BOTH).encode()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        *((TDX | {"measurements": without(name)}, f"too little. Add {name}") for name in PINS),
        (SGX | {"measurements": {"mrsigner": "cd" * 32}}, "too little. Add mrenclave"),
        (SIMULATED | {"root": None}, "must pin `root`"),
        (SIMULATED | {"root": "ef"}, "must pin `root`"),
        (TDX | {"root": "ef" * 32}, "Remove `root`"),
        (TDX | {"measurements": PINS | {"mrenclave": "cd" * 32}}, "measurements of tdx are"),
        (TDX | {"measurements": PINS | {"mrtd": "ab"}}, "96 hex digits"),
        (TDX | {"measurements": PINS | {"mrtd": "zz" * 48}}, "in hex digits"),
        (TDX | {"roles": []}, "roles"),
        (TDX | {"tcb_status": ["Revoked"]}, "UpToDate"),
        (TDX | {"tcb_statu": []}, "Did you mean `tcb_status`"),
    ],
)
def test_a_bad_entry_is_explained(entry, message):
    with pytest.raises(InputError, match=message):
        trust(entry)


@pytest.mark.parametrize(
    "url", ["rpc.example", "https://rpc.example/key", "https://a:b@rpc.example"]
)
def test_an_rpc_origin_is_no_more_and_no_less_than_an_origin(url):
    with pytest.raises(InputError, match="an origin is"):
        trust(origins=[url])


def test_for_role_keeps_only_that_role():
    assert trust(TDX | BOTH, SGX, origins=["https://rpc.example"]).for_role("cee") == trust(TDX)


@pytest.mark.parametrize(
    ("wide", "narrow"),
    [
        (trust(TDX), Trust()),
        (trust(TDX, SGX), trust(TDX)),
        (trust(TDX | BOTH), trust(TDX)),
        (trust(TDX | LAX), trust(TDX)),
        (trust(ROOT_ONLY), trust(SIMULATED)),
        (trust(TDX, origins=["https://rpc.example"]), trust(TDX)),
    ],
)
def test_wider_trust_covers_narrower_and_not_the_reverse(wide, narrow):
    assert wide.covers(narrow)
    assert not narrow.covers(wide)


@pytest.mark.parametrize(
    "other",
    [
        SIMULATED | {"root": "00" * 32},
        SIMULATED | {"measurements": {"mrtd": "00" * 48}},
        SIMULATED | {"roles": ["keeper"]},
        TDX,
    ],
)
def test_trust_in_something_else_is_not_covered(other):
    assert not trust(SIMULATED).covers(trust(other))


def test_several_entries_cover_one_only_if_every_combination_is_listed():
    keeper = TDX | {"roles": ["keeper"]}
    assert trust(TDX | LAX, keeper | LAX).covers(trust(TDX | BOTH | LAX))
    assert not trust(TDX | LAX, keeper).covers(trust(TDX | BOTH | LAX))


def test_only_simulated_measurements_are_dropped():
    upgraded = SIMULATED | {"measurements": {"mrtd": "00" * 48}}
    origins = ["https://rpc.example"]
    dropped = trust(SIMULATED, upgraded, TDX, origins=origins).without_simulated_measurements()
    assert dropped == trust(ROOT_ONLY, TDX, origins=origins)
