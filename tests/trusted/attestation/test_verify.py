import json
from datetime import UTC, datetime, timedelta

import dcap_qvl
import pytest

from privacyguard.dev.simulator.measure import measure
from privacyguard.dev.simulator.platform import SimulatedPlatform, simulated_trust
from privacyguard.trusted.attestation.evidence import Evidence
from privacyguard.trusted.attestation.trust import Accept, Trust
from privacyguard.trusted.attestation.verify import report_data, verify, verify_statement
from privacyguard.trusted.errors import AttestationError, InputError
from privacyguard.trusted.protocol.encoding import Model

SIGNED_BYTES = 48 + 584


class Greeting(Model):
    text: str


HELLO = Greeting(text="hello")


@pytest.fixture
def trust(machine):
    return simulated_trust(machine)


@pytest.fixture
def evidence(machine):
    return attest(machine)


def attest(folder, role="cee", **options):
    return SimulatedPlatform(folder, role, **options).attest(report_data(role, HELLO))


def changed(model, **fields):
    return type(model)(**{**dict(model), **fields})


def refusal(evidence, trust, *, statement=HELLO, role="cee", days=0):
    now = datetime.now(UTC) + timedelta(days=days)
    with pytest.raises(AttestationError) as caught:
        verify_statement(statement, evidence, trust, role=role, now=now)
    return caught.value


@pytest.mark.parametrize("role", ["keeper", "cee"])
def test_trusted_evidence_proves_its_statement(machine, trust, role):
    received = Evidence.decode(attest(machine, role).encode(), "The evidence")
    verified = verify_statement(HELLO, received, trust, role=role, now=datetime.now(UTC))
    assert verified.statement == HELLO
    assert verified.claims.simulated
    assert verified.claims.tcb_status == "UpToDate"
    assert verified.claims.measurements["mrtd"] == measure(role).hex()
    assert verified.claims.root == trust.accept[0].root


def test_simulation_is_refused_unless_the_trust_file_allows_it(evidence):
    assert refusal(evidence, Trust()).code == "untrusted-platform"


def test_another_machines_root_is_refused(other_machine, trust):
    error = refusal(attest(other_machine), trust)
    assert error.code == "untrusted-root"
    assert simulated_trust(other_machine).accept[0].root in str(error)
    assert trust.accept[0].root in str(error)


def test_a_simulation_without_a_root_is_refused(evidence, trust):
    assert refusal(changed(evidence, root=None), trust).code == "untrusted-root"


def test_showing_a_trusted_root_does_not_help_a_quote_from_another(other_machine, evidence, trust):
    assert (
        refusal(changed(attest(other_machine), root=evidence.root), trust).code == "invalid-quote"
    )


def test_a_root_pinned_for_keepers_does_not_vouch_for_a_cee(other_machine, trust):
    keepers = simulated_trust(other_machine).for_role("keeper").without_simulated_measurements()
    both = Trust(accept=trust.accept + keepers.accept)
    assert refusal(attest(other_machine), both).code == "wrong-role"


def test_other_code_is_refused_with_both_measurements(machine, trust):
    error = refusal(attest(machine, measurement=b"\xab" * 48), trust)
    assert error.code == "wrong-measurement"
    assert "ab" * 48 in str(error)
    assert measure("cee").hex() in str(error)


def test_a_cees_code_cannot_pose_as_a_keeper(machine, trust):
    evidence = SimulatedPlatform(machine, "cee").attest(report_data("keeper", HELLO))
    assert refusal(evidence, trust, role="keeper").code == "wrong-role"


def test_code_trusted_in_both_roles_is_held_to_the_one_that_it_claimed(evidence, trust):
    either = trust.without_simulated_measurements()
    assert refusal(evidence, either, role="keeper").code == "wrong-statement"


def test_evidence_for_another_statement_is_refused(evidence, trust):
    assert refusal(evidence, trust, statement=Greeting(text="bye")).code == "wrong-statement"


def test_a_status_listed_only_for_other_code_is_refused(evidence, trust):
    (entry,) = trust.for_role("cee").accept
    entries = (
        changed(entry, tcb_status=["OutOfDate"]),
        changed(entry, measurements={"mrtd": "ab" * 48}),
    )
    assert refusal(evidence, Trust(accept=entries)).code == "untrusted-tcb"


@pytest.mark.parametrize("days", [-2, 31 * 365])
def test_collateral_is_refused_outside_its_dates(evidence, trust, days):
    assert refusal(evidence, trust, days=days).code == "expired-collateral"


@pytest.mark.parametrize("keep_root", [True, False])
def test_a_simulated_quote_offered_as_tdx_is_refused(evidence, trust, keep_root):
    claims = verify(evidence, trust, role="cee", now=datetime.now(UTC))
    hardware = Accept(platform="tdx", roles=["cee"], measurements=claims.measurements)
    posing = changed(evidence, platform="tdx", root=evidence.root if keep_root else None)
    assert refusal(posing, Trust(accept=(*trust.accept, hardware))).code == "invalid-quote"


def test_a_flipped_bit_in_any_signed_byte_is_refused(evidence, trust):
    for at in range(SIGNED_BYTES):
        quote = bytearray(evidence.quote)
        quote[at] ^= 1 << at % 8
        assert refusal(changed(evidence, quote=bytes(quote)), trust).code == "invalid-quote"


def test_a_truncated_quote_is_refused(evidence, trust):
    for size in range(len(evidence.quote)):
        assert (
            refusal(changed(evidence, quote=evidence.quote[:size]), trust).code == "invalid-quote"
        )


def test_altered_collateral_is_refused(evidence, trust):
    fields = json.loads(evidence.collateral)
    fields["tcb_info"] += " "
    assert refusal(changed(evidence, collateral=json.dumps(fields)), trust).code == "invalid-quote"


@pytest.mark.parametrize("text", ["", "{}", "[" * 10_000, json.dumps("\x1b[2J\n" * 1000)])
def test_malformed_collateral_gives_a_short_printable_refusal(evidence, trust, text):
    error = refusal(changed(evidence, collateral=text), trust)
    assert error.code == "invalid-quote"
    assert str(error).isprintable()
    assert len(str(error)) < 500


def test_a_panic_in_the_verifier_is_a_refusal(evidence, trust, monkeypatch):
    def panic(*_):
        raise type("PanicException", (BaseException,), {})("index out of bounds")

    monkeypatch.setattr(dcap_qvl, "verify_with_root_ca", panic)
    assert refusal(evidence, trust).code == "invalid-quote"


@pytest.mark.parametrize("field", ["quote", "collateral", "root"])
def test_oversized_evidence_is_not_read(evidence, field):
    fields = json.loads(evidence.encode()) | {field: "A" * 2**20}
    with pytest.raises(InputError, match=f"`{field}`.*at most"):
        Evidence.parse(fields, "The evidence")
