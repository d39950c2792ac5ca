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
"$python" -m pip install --quiet --no-cache-dir --disable-pip-version-check --only-binary :all: \
  -c "$project/requirements.lock" -r "$project/deploy/libraries.txt"
"$python" -m pip uninstall --quiet --yes pip setuptools

package=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')/privacyguard
mkdir "$package"
cp -R "$project/src/privacyguard/trusted" "$package/trusted"
"$python" -c '
import pathlib, shutil, sys
for stale in list(pathlib.Path(sys.argv[1]).rglob("__pycache__")):
    shutil.rmtree(stale)' "$package"
"$python" -m compileall -q --invalidation-mode checked-hash "$package"
