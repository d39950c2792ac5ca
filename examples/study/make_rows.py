"""Writes north.csv, south.csv and deaths.csv: made-up rows of three organisations."""

import csv
import random
from datetime import date, timedelta
from math import exp
from pathlib import Path

chance = random.Random(1)
files = {
    "north.csv": [("national_id", "admitted", "age", "ward")],
    "south.csv": [("national_id", "admitted", "age", "ward")],
    "deaths.csv": [("national_id", "died")],
}
for number in range(1, 1201):
    age, ward = chance.randint(40, 90), chance.choice(["medical", "surgical"])
    day = date(2022, 1, 1) + timedelta(chance.randrange(730))
    hazard = 0.0004 * exp(0.04 * (age - 65) - 0.5 * (ward == "surgical"))
    died = day + timedelta(1 + int(min(chance.expovariate(hazard), 10_000)))
    if died.year < 2026:
        files["deaths.csv"].append((number, died))  # the registry saves its ids as numbers
    while number <= 1000 and day < min(died, date(2025, 1, 1)):  # the rest were never patients
        if chance.random() < 0.5:
            files["north.csv"].append((f"{number:06}", day, age, ward))
        else:
            files["south.csv"].append((f"{number // 1000:03}-{number % 1000:03}", day, age, ward))
        day += timedelta(chance.randint(100, 1500))
for name, rows in files.items():
    with Path(name).open("w", newline="") as file:
        csv.writer(file).writerows(rows)
