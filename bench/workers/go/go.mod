module sublet.example/bench

go 1.25.0

require sublet.example/sublet v0.0.0

require (
	connectrpc.com/connect v1.21.0 // indirect
	google.golang.org/protobuf v1.36.12 // indirect
)

replace sublet.example/sublet => ../../../clients/go
