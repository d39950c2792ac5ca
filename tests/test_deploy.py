"""What can be checked of deploy/ without Docker, Gramine or an enclave."""

import ast
import json
import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from types import SimpleNamespace

import jinja2
import pytest
import yaml
from packaging.utils import canonicalize_name

from harness import ROOT
from privacyguard.trusted.__main__ import parse
from privacyguard.trusted.cee.config import CeeConfig
from privacyguard.trusted.keeper.config import KeeperConfig
from privacyguard.trusted.platforms.choice import PlatformChoice
from privacyguard.trusted.platforms.dstack import Dstack
from tests.support.image import libraries

DEPLOY = ROOT / "deploy"
TRUSTED = "src/privacyguard/trusted"


def parsed(text, role, platform):
    """With the measurements that an operator fills in."""
    text = re.sub(r'"(MRTD|RTMR\d)"', f'"{"0" * 96}"', text).replace("COMPOSE_HASH", "0" * 64)
    settings = tomllib.loads(text)
    chosen = {key: settings.pop(key) for key in PlatformChoice.model_fields if key in settings}
    choice = PlatformChoice.parse(chosen, "The config")
    assert (choice.platform, choice.platform_path) == (platform, None)
    return (CeeConfig if role == "cee" else KeeperConfig).parse(settings, "The config")


def serve_options(arguments):
    at = arguments.index("-m")
    assert "-I" in arguments[:at]
    assert arguments[at + 1] == "privacyguard.trusted"
    return vars(parse(arguments[at + 2 :]))


@pytest.mark.parametrize(("name", "provider"), [("keeper", "local"), ("cee", "none")])
def test_a_dstack_app_starts_from_its_measured_config_with_only_its_secrets(
    name, provider, tmp_path
):
    text = (DEPLOY / f"dstack/{name}.yaml").read_text()
    assert "$" not in text.replace("$$", "")
    compose = yaml.safe_load(text.replace("$$", "$"))
    [(role, service)] = compose["services"].items()
    assert service.keys().isdisjoint({"environment", "env_file"})
    assert f"{Dstack.standard_path}:{Dstack.standard_path}" in service["volumes"]
    manifest = json.loads((DEPLOY / f"dstack/{name}.json").read_text())
    assert (manifest["key_provider"], manifest["allowed_envs"]) == (provider, [])

    # The entry point runs, with a `python` that shows what it was given.
    (secrets := tmp_path / "user_config").write_text(
        "AWS_ACCESS_KEY_ID=a $(b)\nPYTHONPATH=/x\nPRIVACYGUARD_CEE_TOKEN=a-token-of-some-length\n"
    )
    (tmp_path / "python").write_text('#!/bin/sh\necho "$@"\nenv\n')
    (tmp_path / "python").chmod(0o700)
    command = [part.replace("/run/user_config", str(secrets)) for part in service["entrypoint"]]
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.defpath}"}
    arguments, *lines = subprocess.check_output(command, env=path, text=True).splitlines()
    environment = dict(line.split("=", 1) for line in lines)
    assert environment["AWS_ACCESS_KEY_ID"] == "a $(b)"
    assert environment.keys().isdisjoint({"PYTHONPATH", "AWS_SECRET_ACCESS_KEY"})

    options, [mounted] = serve_options(arguments.split()), service["configs"]
    assert (options["role"], str(options["config"])) == (role, mounted["target"])
    token = environment.get("PRIVACYGUARD_CEE_TOKEN")
    content = compose["configs"][mounted["source"]]["content"]
    port = parsed((f'token = "{token}"\n' if token else "") + content, role, "dstack").listen.port
    assert service["ports"] == [f"{port}:{port}"]


def test_the_gramine_manifest_measures_all_that_the_keeper_reads():
    template = jinja2.Template((DEPLOY / "gramine/keeper.manifest.template").read_text())
    text = template.render(gramine=SimpleNamespace(runtimedir=lambda: "/runtime"))
    manifest = tomllib.loads(text)
    assert not re.search("insecure|allowed_files", text)
    assert (manifest["sgx"]["debug"], manifest["sgx"]["remote_attestation"]) == (False, "dcap")
    mounts = {mount["path"]: mount for mount in manifest["fs"]["mounts"]}
    trusted = {uri.rstrip("/") for uri in manifest["sgx"]["trusted_files"]}
    assert {mount["uri"] for mount in mounts.values() if "type" not in mount} == trusted

    arguments = manifest["loader"]["argv"]
    options = serve_options(arguments)
    file = DEPLOY / "gramine" / mounts[str(options["config"])]["uri"].removeprefix("file:")
    config = parsed(file.read_text(), options["role"], "gramine")
    assert mounts[str(config.state)]["key_name"] == "_sgx_mrenclave"


def test_the_image_is_built_from_files_that_exist_and_pinned_packages():
    text = (DEPLOY / "Dockerfile").read_text()
    assert set(re.findall(r"^FROM (\S+)", text, re.MULTILINE)) == {"${BASE}"}
    sources = " ".join(re.findall(r"^COPY (?!--from)(.+) \S+$", text, re.MULTILINE)).split()
    assert "requirements.lock" in sources
    assert all((ROOT / source).exists() for source in sources)
    assert [source for source in sources if source.startswith("src")] == [TRUSTED]
    assert "pip" not in text
    script = (DEPLOY / "install.sh").read_text()
    assert script.count("pip install") == script.count('-c "$project/requirements.lock"') == 1
    assert re.findall(r'\$project/(src[^"]*)', script) == [TRUSTED]
    lock = (ROOT / "requirements.lock").read_text()
    assert all(f"\n{library.name}==" in lock for library in libraries())


def test_the_image_has_the_libraries_that_trusted_code_and_builtins_import_and_no_other():
    imported = set()
    for folder in TRUSTED, "src/privacyguard/builtin":
        for node in (
            n for f in (ROOT / folder).rglob("*.py") for n in ast.walk(ast.parse(f.read_text()))
        ):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    known = packages_distributions()
    foreign = imported - sys.stdlib_module_names - {"privacyguard"}
    needed = {canonicalize_name(name) for module in foreign for name in known[module]}
    assert needed == {library.name for library in libraries()}
