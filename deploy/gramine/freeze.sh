#!/bin/sh
# Copies what the environment $1 needs of this system into ./system, which the manifest measures.
# So the host can update its own packages, and the keeper keeps its identity.
set -eu
prefix=${1:?Name the folder that install.sh made.}
mkdir system system/lib
cp -RL "$("$prefix/bin/python" -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')" system/python
cp /etc/ssl/certs/ca-certificates.crt system/
# Gramine brings its own C library.
find "$prefix" system/python -type f \( -name '*.so*' -o -path '*/bin/python' \) -exec ldd {} + 2>/dev/null |
  awk '$2 == "=>" && $3 ~ /^\/(usr\/)?lib/ && $1 !~ /^lib(c|m|dl|rt|util|pthread|resolv)\.so/ { print $3 }' |
  sort -u | xargs -r cp -L -t system/lib
