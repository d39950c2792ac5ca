"""Real services, chains and processes on loopback, for the tests, benchmarks and scripts."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
