#!/bin/sh
# Writes the generated code into clients/go/subletv1, or into DIR/clients/go/subletv1 when given DIR.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "${1:-$root}"
out=$(cd "${1:-$root}" && pwd)
cd "$root"
npx buf generate proto --template clients/go/buf.gen.yaml --output "$out"
