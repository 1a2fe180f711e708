#!/bin/sh
# Writes the generated code into gen/ and clients/, or into the same places under DIR when given DIR.
set -eu
out=${1:-.}
npx buf generate --output "$out"
# Generated code drops the comments, so reflection serves this file.
npx buf build --as-file-descriptor-set --output "$out/gen/descriptors.binpb"
sh clients/python/generate.sh "$(cd "$out" && pwd)"
sh clients/go/generate.sh "$(cd "$out" && pwd)"
