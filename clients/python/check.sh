#!/bin/sh
# Ruff on all Python in the repository, mypy on the library, and the library's tests that need no server.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
. "$root/clients/python/tools.sh"
cd "$root/clients/python"
bin=$(tools checks --editable . ruff==0.17.8 mypy==2.5.0 pytest==9.2.0 pydantic==2.14.4 \
  types-grpcio==1.85.0.20261028 types-protobuf==7.37.0.20261227)
"$bin/ruff" check "$root"
"$bin/ruff" format --check "$root"
"$bin/mypy"
"$bin/pytest" -q
