import random

import pytest

from privacyguard.client.owner.policy import parse_duration
from privacyguard.trusted.errors import InputError
from privacyguard.trusted.protocol.units import (
    ETHER,
    Currency,
    show_duration,
    show_time,
)

DOLLAR = Currency("USDC", 6, "0x" + "1" * 40)


@pytest.mark.parametrize(
    ("text", "wei"),
    [("0.01 ETH", 10**16), (" .5eth ", 5 * 10**17), ("3 gwei", 3 * 10**9), ("1.0 wei", 1), (7, 7)],
)
def test_amounts_are_read_exactly(text, wei):
    assert ETHER.parse(text) == wei


@pytest.mark.parametrize(
    "text", ["1", "ETH", ". ETH", "-1 ETH", "1e3 ETH", "1,5 ETH", "\u0663 ETH", -1, True, 0.5]
)
def test_an_unclear_amount_is_refused(text):
    with pytest.raises(InputError, match="not an amount"):
        ETHER.parse(text)


def test_an_amount_is_never_rounded():
    with pytest.raises(InputError, match=r"finer than 0\.000001 USDC"):
        DOLLAR.parse("0.0000001 USDC")


@pytest.mark.parametrize("text", ["1 ETH", "1 gwei", "1 wei"])
def test_a_token_market_takes_no_unit_of_ether(text):
    with pytest.raises(InputError):
        DOLLAR.parse(text)


def test_what_is_shown_reads_back():
    chance = random.Random(0)
    for bits in range(129):
        number = chance.getrandbits(bits)
        for currency in (ETHER, DOLLAR, Currency("1INCH", 0, DOLLAR.token)):
            assert currency.parse(currency.show(number)) == number
        assert parse_duration(show_duration(number % 10**9)) == number % 10**9


def test_a_durations_parts_add_up():
    assert parse_duration("1d 2h3m 4s") == 93784


@pytest.mark.parametrize("text", ["", "90", "1.5h", "-1h", "1w", "1h30"])
def test_an_unclear_duration_is_refused(text):
    with pytest.raises(InputError, match="not a duration"):
        parse_duration(text)


def test_any_time_on_the_chain_can_be_shown():
    assert show_time(0) == "1970-01-01 00:00:00 UTC"
    assert show_time(2**64 - 1) == "9999-12-31 23:59:59 UTC"
