#!/bin/sh
# Makes a Python environment in the folder $1, with `trusted/`, its libraries, and nothing else.
set -eu
prefix=${1:?Name a new folder, such as /opt/privacyguard.}
project=$(dirname "$0")/..
if [ -e "$prefix" ]; then
  echo "$prefix exists, and all that is in it would be measured. Remove it first." >&2
  exit 1
fi

python3 -m venv --copies "$prefix"
python="$prefix/bin/python"
wheel=$("$python" -I "$project/deploy/build_wheel.py" "$prefix")
install() {
  "$python" -m pip install --quiet --no-cache-dir --disable-pip-version-check --no-compile \
    --only-binary :all: --no-deps "$@"
}
install --require-hashes -r "$project/deploy/libraries.lock"
install --no-index "$wheel"
rm "$wheel"
"$python" -m pip uninstall --quiet --yes pip setuptools
# In one process and with one seed, so that the bytes repeat.
PYTHONHASHSEED=0 "$python" -m compileall -qf --invalidation-mode checked-hash "$prefix/lib"
