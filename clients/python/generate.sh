#!/bin/sh
# Writes the generated code into clients/python/src/sublet/v1, or into the same place under DIR when given DIR.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
. "$root/clients/python/tools.sh"
out="${1:-$root}/clients/python/src"
# Generated code needs a runtime that is at least as new as its generator. So this is old on purpose: it sets the
# lowest versions in pyproject.toml. It has wheels up to Python 3.13.
bin=$(tools generator grpcio-tools==1.66.2 mypy-protobuf==3.6.0)
rm -rf "$out/sublet/v1"
mkdir -p "$out/sublet/v1"
echo '"""The messages and clients that are generated from the protos."""' >"$out/sublet/v1/__init__.py"
PATH="$bin:$PATH" "$bin/python" -m grpc_tools.protoc -I "$root/proto" \
  --python_out="$out" --grpc_python_out="$out" --mypy_out="quiet:$out" --mypy_grpc_out="quiet:$out" \
  "$root"/proto/sublet/v1/*.proto
