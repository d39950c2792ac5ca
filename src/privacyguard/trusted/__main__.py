"""`python -m privacyguard.trusted keeper|cee --config FILE`: what an enclave runs."""

import argparse
import json
import logging
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from privacyguard.trusted import log
from privacyguard.trusted.config_file import read_config
from privacyguard.trusted.errors import PrivacyGuardError
from privacyguard.trusted.platforms.choice import PlatformChoice
from privacyguard.trusted.start import serve


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m privacyguard.trusted", description="Runs a service on enclave hardware."
    )
    parser.add_argument("role", choices=("keeper", "cee"))
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="its settings, in TOML"
    )
    return parser.parse_args(arguments)


def main() -> int:
    options = parse(sys.argv[1:])
    log.start()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    addresses: list[str] = []  # that pay for gas

    def ready(url: str) -> None:
        print(json.dumps({"url": url, "addresses": addresses}), flush=True)

    try:
        settings, chosen = read_config(options.role, options.config)
        platform = PlatformChoice.parse(chosen, "The config").open(options.role)
        serve(options.role, settings, platform, ready, addresses.append)
    except PrivacyGuardError as error:
        logging.getLogger("privacyguard").error("%s", error, extra={"fields": {"code": error.code}})
        return error.exit_status
    except KeyboardInterrupt:
        pass
    return 0


if __name__ == "__main__":
    sys.exit(main())
