# The plugins run by version, which keeps them out of go.mod. Each matches its library there.
version: v2
clean: true
plugins:
  - local: [go, run, google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12]
    out: clients/go/subletv1
    opt: [module=sublet.example/sublet/subletv1]
  - local: [go, run, connectrpc.com/connect/cmd/protoc-gen-connect-go@v1.21.0]
    out: clients/go/subletv1
    opt: [module=sublet.example/sublet/subletv1, package_suffix=, simple]
