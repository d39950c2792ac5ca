"""Made-up sheets, as a clinic, a shop and a survey keep them."""

import random
from datetime import date, timedelta

import pyarrow as pa


def _word(chance):
    return "".join(chance.choice("bdklmnrst") + chance.choice("aeiou") for _ in range(3)).title()


def _people(count):
    chance = random.Random(0)
    for number in range(count):
        first, last = _word(chance), _word(chance)
        yield {
            "first": first,
            "last": last,
            "name": f"{first} {last}",
            "email": f"{first}.{last}@example.org".lower(),
            "phone": f"+44 20 7946 {number:04}",
            "born": date(1940, 1, 1) + timedelta(chance.randrange(25_000)),
            "street": f"{chance.randrange(1, 200)} {_word(chance)} Road",
            "number": f"999 {chance.randrange(1000):03} {number:04}",
            "ip": f"192.0.2.{number % 250}",
        }


def clinic(patients=60, visits=5):
    chance = random.Random(1)
    rows = [
        {
            "Patient": person["name"],
            "NHS No.": person["number"],
            "DOB": person["born"],
            "Contact": person["email"],
            "Ward": chance.choice(["Cardiology", "Maternity", "Oncology", "Surgery"]),
            "Diagnosis code": f"{chance.choice('EIJK')}{chance.randrange(1000) / 10:04}",
            "Drug name": _word(chance),
            "Admitted": date(2025, 1, 1) + timedelta(chance.randrange(365)),
            "Days": chance.randrange(1, 30),
            "Number of visits": visits,
        }
        for person in _people(patients)
        for _ in range(visits)
    ]
    return pa.Table.from_pylist(rows)


def shop():
    chance = random.Random(2)
    rows = [
        {
            "customerId": 5000 + number,
            "ship_to": person["street"],
            "Tel": person["phone"],
            "product_name": f"{_word(chance)} {_word(chance)}",
            "store_id": chance.randrange(6),
            "amount": chance.randrange(10**8, 10**9),
            "email_opt_in": chance.choice(["yes", "no"]),
            "ordered_at": 1_760_000_000 + chance.randrange(10**6),
        }
        for number, person in enumerate(_people(80))
        for _ in range(chance.randrange(1, 4))
    ]
    return pa.Table.from_pylist(rows)


def survey():
    chance = random.Random(3)
    rows = [
        {
            "ResponseId": f"R_{chance.getrandbits(60):x}",
            "IPAddress": person["ip"],
            "RecipientFirstName": person["first"],
            "Q1": person["name"],
            "Q2": chance.choice(["Strongly Agree", "Somewhat Agree", "Strongly Disagree"]),
            "Q3": f"the wait was {_word(chance).lower()} and too long",
            "Country of birth": chance.choice(["Peru", "New Zealand", "Sri Lanka", "Chad", "Fiji"]),
            "Duration (in seconds)": chance.randrange(2000),
        }
        for person in _people(120)
    ]
    return pa.Table.from_pylist(rows)
