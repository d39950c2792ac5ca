"""Takes a Windows client through an owner's and a consumer's day, against services on Linux.

    python -m scripts.try_windows WINDOWS_PYTHON

That is a command which starts Windows' Python under Wine, with PrivacyGuard installed in it.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx
import openpyxl

from harness.programs import write_program
from harness.world import World

POLICY = """name = "Séjours"
price = "0.01 ETH"
consumers = ["clinic"]
person = "patient"
expires = 2099-12-31
[[operations]]
program = "{}"
"""
SQL = "SELECT ward, avg(days) AS days FROM data GROUP BY ward"
# Prints the accounts that a file's access list names.
ACCESS = """
import ctypes, sys
from ctypes.wintypes import LPWSTR
api, found, text = ctypes.windll.advapi32, ctypes.create_string_buffer(4096), LPWSTR()
assert api.GetFileSecurityW(sys.argv[1], 4, found, 4096, ctypes.byref(ctypes.c_ulong()))
api.ConvertSecurityDescriptorToStringSecurityDescriptorW(found, 1, 4, ctypes.byref(text), None)
print(text.value)
"""


def main(python, folder):
    environment = os.environ | {"PRIVACYGUARD_HOME": "pc", "PRIVACYGUARD_PASSPHRASE": "a few words"}
    options = {"cwd": folder, "env": environment, "stdin": subprocess.PIPE}
    options |= {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}

    def run(*arguments, status=0, plain=False):
        command = [python, "-m", "privacyguard", *map(str, arguments), *["--json"] * (not plain)]
        done = subprocess.run(command, **options)
        assert done.returncode == status, (done.stdout + done.stderr).decode(errors="replace")
        print("ok:", *arguments, flush=True)
        return done.stdout if plain else json.loads(done.stdout)

    book = openpyxl.Workbook()
    book.active.append(("patient", "ward", "days"))
    for n in range(60):
        book.active.append((f"p{n}", "AÉ"[n % 2], n % 7))
    book.save(folder / "visits.xlsx")
    write_program(folder / "own", "print('é'); return {'result.json': table.num_rows}")
    for name in "query", "own":
        (folder / f"{name}.toml").write_text(POLICY.format(name))

    with World(folder / "linux") as world:
        address = run("account", "new", "clinic")["address"]
        world.owner().invite("clinic", address, gas="1 ETH", out=folder / "invitation")
        run("connect", "invitation", "--yes")
        assert run("devnet", status=2)["error"]["code"] == "needs-linux"
        assert run("inspect", "visits.xlsx")["rows"] == 60
        offer = run("publish", "visits.xlsx", "--policy", "query.toml", "--yes")["offer"]
        assert run("try", offer, "--param", f"sql={SQL}")["result"]["rows"]
        own = run("try", "--policy", "own.toml", "--rows", "visits.xlsx")
        assert (own["result"], own["printed"]) == (60, "é\n")
        bought = run("query", offer, SQL, "--max-price", "0.01 ETH", "--out", "out")
        assert [row["ward"] for row in bought["result"]["rows"]] == ["A", "É"]
        assert run("verify", "--receipt", "out")["accepted"]
        run("resume", bought["job"], "--out", "out")
        assert b"visits.xlsx" in run("usage", "--csv", "uses.csv", plain=True)
        proposal = run("propose", offer, "--program", "describe")["offer"]
        dataset = run("join", proposal, "--yes")["dataset"]
        assert run("withdraw")["amount"] == str(98 * 10**14)
        for arguments in ("revoke", dataset), ("close", proposal), ("account", "export", "clinic"):
            run(*arguments)
        for arguments in ("offers",), ("jobs",), ("cancel",), ("program", "new", "fresh"):
            run(*arguments, plain=True)
        for secret in "pc/accounts/clinic.json", "clinic.keystore.json", "out/result.json":
            access = subprocess.run([python, "-c", ACCESS, secret], **options).stdout.decode()
            others = set(re.findall(r";([\w-]+)\)", access)) - {"SY"}
            assert [name[:8] for name in others] == ["S-1-5-21"], access
        print("ok: secrets are the user's alone")

        command = [python, "-m", "privacyguard", "console", "--json"]
        with subprocess.Popen(command, **options) as console:
            try:
                url = json.loads(console.stdout.readline())["url"]
                origin = {"origin": url.partition("/?")[0]}
                with httpx.Client(follow_redirects=True, trust_env=False, timeout=120) as client:
                    root = str(client.get(url).url)
                    assert "visits.xlsx" in client.get(f"{root}data").text
                    assert "<svg" in client.get(f"{root}jobs/{bought['job']}").text
                    assert "css" in client.get(f"{root}static/style.css").headers["content-type"]
                    file = {"file": ("visits.xlsx", (folder / "visits.xlsx").read_bytes())}
                    assert "60 rows" in client.post(f"{root}share", files=file, headers=origin).text
            finally:
                console.kill()
        print("ok: console")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as place:
        main(str(Path(sys.argv[1]).resolve()), Path(place))
