package sublet

import (
	"context"
	"crypto/tls"
	"strings"
	"testing"
	"time"
)

func TestBadOptionsAreNamedWithTheirValues(t *testing.T) {
	token := func(context.Context) (string, error) { return "", nil }
	for want, options := range map[string]Options{
		"Concurrency must be from 1 to 50000, not 50001": {Concurrency: 50_001},
		"Prefetch must be from 0 to 50000, not -2":       {Prefetch: -2},
		"Timeout must be from 1ms to 8760h0m0s, not 30n": {Timeout: 30},
		"Lease must be from 100ms to 576h0m0s, not 99ms": {Lease: 99 * time.Millisecond},
		"MaxBytes must be from 1 to 1073741824, not -1":  {MaxBytes: -1},
		"WorkerID must be at most 256 characters":        {WorkerID: strings.Repeat("é", 257)},
		"BatchSize (5) and MaxWait (0s) are only for":    {BatchSize: 5},
		"Silence must be from 5s to 24h0m0s, not 1s":     {Connection: Connection{Silence: time.Second}},
		`HTTPVersion must be "2" or "1.1", not "3"`:      {Connection: Connection{HTTPVersion: "3"}},
		`not "ftp://localhost"`:                          {Connection: Connection{Server: "ftp://localhost"}},
		"Server must have no user, password":             {Connection: Connection{Server: "http://u:secret@localhost"}},
		"Token cannot be sent":                           {Connection: Connection{Token: "secret\nsecret"}},
		"Token and TokenFunc are both set":               {Connection: Connection{Token: "secret", TokenFunc: token}},
		"TLS is set, so Server must start with https://": {Connection: Connection{Server: "localhost:1", TLS: new(tls.Config)}},
	} {
		options.Queue = "q"
		if _, err := NewWorker(options, succeed); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	if _, err := (Options{Queue: "q", BatchSize: 1000, Concurrency: 51}).forBatches(); err == nil || !strings.Contains(err.Error(), "51000") {
		t.Errorf("got %v", err)
	}
	if _, err := NewWorker(Options{}, succeed); err == nil || !strings.Contains(err.Error(), "Queue") {
		t.Errorf("got %v", err)
	}
	if _, err := NewWorker(Options{Queue: "q"}, Decode(Text, nil)); err != errNoHandler {
		t.Errorf("got %v", err)
	}
}

func TestWindows(t *testing.T) {
	for _, c := range []struct {
		resolve func(Options) (settings, error)
		options Options
		want    windowSize
	}{
		{Options.forJobs, Options{}, windowSize{12, 2}},
		{Options.forJobs, Options{Concurrency: 3}, windowSize{3, 0}},
		{Options.forJobs, Options{Prefetch: NoPrefetch}, windowSize{10, 0}},
		{Options.forBatches, Options{}, windowSize{200, 0}},
		{Options.forBatches, Options{BatchSize: 7, Concurrency: 2, Prefetch: NoPrefetch, MaxWait: NoWait}, windowSize{14, 0}},
	} {
		c.options.Queue = "q"
		if s, err := c.resolve(c.options); err != nil || s.full != c.want {
			t.Errorf("%+v: got %v and %v, want %v", c.options, s.full, err, c.want)
		}
	}
}

func TestTheServerComesFromTheEnvironment(t *testing.T) {
	for given, want := range map[string]string{
		"":                          defaultServer,
		"localhost:9":               "http://localhost:9",
		"[::1]:9":                   "http://[::1]:9",
		"HTTPS://localhost/sublet/": "https://localhost/sublet",
	} {
		t.Setenv("SUBLET_SERVER", given)
		if got, err := (Connection{}).serverURL(); err != nil || got.String() != want {
			t.Errorf("%q: got %v and %v", given, got, err)
		}
	}
}
