#!/bin/sh
# Checks the Go library, its conformance driver and its benchmark program, and runs the unit tests.
set -eu
cd "$(dirname "$0")/../.."
modules="clients/go test/conformance/drivers/go bench/workers/go"

unformatted=$(gofmt -l $modules)
if [ -n "$unformatted" ]; then
  printf 'These need gofmt -w:\n%s\n' "$unformatted" >&2
  exit 1
fi
for module in $modules; do
  (
    cd "$module"
    go mod tidy -diff
    go vet ./...
    go run honnef.co/go/tools/cmd/staticcheck@v0.8.2 ./...
  )
done
cd clients/go
go test -race ./...
