package main

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"os"
	"time"

	"sublet.example/sublet"
)

// options have their names from the TypeScript library.
type options struct {
	Queue, Server, Token, HTTPVersion, WorkerID, Decode string
	Concurrency, BatchSize                              int
	MaxBytes, TimeoutMs, LeaseMs, SilenceMs             int64
	Prefetch                                            *int
	MaxWaitMs                                           *int64
	WaitForCommit                                       bool
	TLS                                                 *tlsPaths
}

type tlsPaths struct{ CA, Cert, Key string }

var decoders = map[string]sublet.Decoder[any]{
	"":     func(value []byte) (any, error) { return value, nil },
	"text": func(value []byte) (any, error) { return sublet.Text(value) },
	"json": sublet.JSON[any],
}

func milliseconds(count int64) time.Duration {
	return time.Duration(count) * time.Millisecond
}

func readOptions(raw json.RawMessage) (sublet.Options, sublet.Decoder[any], error) {
	var given options
	decoder := json.NewDecoder(bytes.NewReader(raw))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&given); err != nil {
		// In a program, the compiler refuses a misspelt option.
		return sublet.Options{}, nil, fmt.Errorf("%w. The options are %+v", err, options{})
	}
	secure, err := given.TLS.load()
	read := sublet.Options{
		Queue: given.Queue,
		Connection: sublet.Connection{
			Server:      given.Server,
			Token:       given.Token,
			TLS:         secure,
			Silence:     milliseconds(given.SilenceMs),
			HTTPVersion: given.HTTPVersion,
		},
		Concurrency:   given.Concurrency,
		Prefetch:      orNone(given.Prefetch, sublet.NoPrefetch),
		Timeout:       milliseconds(given.TimeoutMs),
		Lease:         milliseconds(given.LeaseMs),
		MaxBytes:      given.MaxBytes,
		WaitForCommit: given.WaitForCommit,
		WorkerID:      given.WorkerID,
		BatchSize:     given.BatchSize,
	}
	if given.MaxWaitMs != nil {
		wait := milliseconds(*given.MaxWaitMs)
		read.MaxWait = orNone(&wait, sublet.NoWait)
	}
	return read, decoders[given.Decode], err
}

// orNone tells an option that is absent from one that is 0.
func orNone[N int | time.Duration](given *N, none N) N {
	switch {
	case given == nil:
		return 0
	case *given == 0:
		return none
	default:
		return *given
	}
}

func (paths *tlsPaths) load() (*tls.Config, error) {
	if paths == nil {
		return nil, nil
	}
	config := new(tls.Config)
	if paths.CA != "" {
		pem, err := os.ReadFile(paths.CA)
		if err != nil {
			return nil, err
		}
		config.RootCAs = x509.NewCertPool()
		config.RootCAs.AppendCertsFromPEM(pem)
	}
	if paths.Cert != "" {
		pair, err := tls.LoadX509KeyPair(paths.Cert, paths.Key)
		if err != nil {
			return nil, err
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
}
