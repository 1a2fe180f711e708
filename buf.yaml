version: v2
modules:
  - path: proto
    lint:
      use: [STANDARD, COMMENT_FIELD, COMMENT_RPC, COMMENT_SERVICE, COMMENT_ENUM_VALUE]
  # gRPC fixes the names of these services. They stay out of proto/, where generating
  # a Python client would make a "grpc" package that hides the real one.
  - path: src/rpc/proto
    lint:
      use: [MINIMAL]
