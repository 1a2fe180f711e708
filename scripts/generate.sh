#!/bin/sh
# Writes the generated code into gen/, or into DIR/gen when given DIR.
set -eu
out=${1:-.}
npx buf generate --output "$out"
# Generated code drops the comments, so reflection serves this file.
npx buf build --as-file-descriptor-set --output "$out/gen/descriptors.binpb"
