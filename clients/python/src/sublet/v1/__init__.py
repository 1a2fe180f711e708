"""The messages and clients that are generated from the protos."""
