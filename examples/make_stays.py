"""Writes the manual's made-up hospital stays: clinic.csv, practice.csv and small.csv."""

import csv
import random
from pathlib import Path

chance = random.Random(1)


def stays(people):
    for patient in range(1, people + 1):
        age, ward = chance.randint(20, 90), chance.choice(["medical", "surgical"])
        for _ in range(chance.randint(1, 3)):
            days = 1 + int(chance.expovariate(1 / (age / 15 + 2 * (ward == "surgical"))))
            yield patient, ward, age, min(days, 60), chance.random() < (age - 15) / 100


def small():
    """Each ward shows one rule."""
    yield from ((n, "medical", 50, 1 + n % 7, n % 3 == 0) for n in range(1, 49))
    yield from ((n, "surgical", 60, 2 + n % 9, n == 50) for n in range(49, 72))
    yield from ((72, "dialysis", 70, 1 + n % 3, n % 2 == 0) for n in range(24))
    yield from ((n, "burns", 30, n - 53, False) for n in range(73, 76))


for name, rows in ("clinic", stays(900)), ("practice", stays(300)), ("small", small()):
    with Path(f"{name}.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("patient_id", "ward", "age", "days", "readmitted"), *rows])
