"""Writes a home with one of each stored format, for tests/formats to open in every later release.

Run it from the project's root, as `python -m scripts.freeze_formats NAME`. Its keys are throwaways.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import privacyguard as pg
from harness import ROOT
from harness.programs import custom_policy, write_program
from harness.world import policy, rows
from privacyguard.client.home.folder import Home, NetworkFile
from privacyguard.dev import devnet

PROGRAM = 'return {"result.json": {"ages": sum(table["age"].to_pylist())}}'


def fill(home, scratch):
    network = pg.connect(home.path)
    clinic, lab = network.owner("clinic"), network.consumer("lab")
    folder = write_program(scratch, PROGRAM, 'max_output = "1 KiB"')
    lab.run(clinic.publish(rows(), custom_policy(folder)).offer).save(home.path / "result")
    clinic.publish(rows(30), policy(lab))
    visits = rows(40).append_column("patient", [[f"p{n // 2}" for n in range(40)]])
    clinic.publish(visits, policy(lab, person="patient", shared_ids=True, owners=["clinic"]))
    registry, schema = (
        network.owner("registry"),
        {"fields": [{"name": "patient", "type": "string"}]},
    )
    tables = [
        {"name": "visits", "schema": network.offer(3).schema, "owners": ["clinic"]},
        {"name": "deaths", "schema": schema, "owners": ["registry"]},
    ]
    linked = clinic.publish(visits, policy(lab, person="patient", tables=tables)).offer
    registry.join(linked, visits.select(["patient"])[::2][:10])
    lab.propose(linked, "describe")
    clinic.invite("partner", "0x" + "1" * 40, out=home.path / "partner.invitation")


if __name__ == "__main__":
    devnet._LASTING_PORTS = [18644]  # a keeper's keys derive from it, so no other test may take it
    with tempfile.TemporaryDirectory() as folder:
        home = Home(Path(folder) / "home")
        with devnet.running(home):
            fill(home, Path(folder) / "program")
        for path in home.path.rglob("network.toml"):
            NetworkFile.load(path).replace(devnet="devnet").save(path)
        invitation = home.path / "partner.invitation"
        invitation.write_text(invitation.read_text().replace(f"{home.path}/", ""))
        left_out = shutil.ignore_patterns("lock", "*-journal", "probes")
        shutil.copytree(home.path, ROOT / "tests/formats/homes" / sys.argv[1], ignore=left_out)
