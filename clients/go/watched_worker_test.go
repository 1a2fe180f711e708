package sublet

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"sublet.example/sublet/internal/lease"
	"sublet.example/sublet/subletv1"
)

// watchedWorker is a running worker, with what it has told.
type watchedWorker struct {
	*Worker
	events record[Event]
	log    record[[]byte]
	// stop cancels Run's context, and gives its result.
	stop func() error
}

func (w *watchedWorker) Write(line []byte) (int, error) {
	w.log.add(bytes.Clone(line))
	return len(line), nil
}

func (w *watchedWorker) logged() string {
	return string(bytes.Join(w.log.all(), nil))
}

func (w *watchedWorker) saw(t *testing.T, kind EventKind, count int) (events []Event) {
	t.Helper()
	until(t, func() bool {
		events = slices.DeleteFunc(w.events.all(), func(event Event) bool { return event.Kind != kind })
		return len(events) >= count
	})
	return events
}

type testKey struct{}

// start runs a worker until the test ends. Its context has the value "kept" under testKey.
func start[H any](t *testing.T, s *scriptedServer, create func(Options, H) (*Worker, error), options Options, handler H) *watchedWorker {
	t.Helper()
	options.Connection.Server = s.URL
	return startWith(t, create, options, handler)
}

// startOffline is for a synctest bubble. A token that never comes keeps every call off the network, so the clock can be fake.
func startOffline(t *testing.T, options Options, handler Handler) *watchedWorker {
	t.Helper()
	options.Connection.TokenFunc = func(ctx context.Context) (string, error) {
		<-ctx.Done()
		return "", ctx.Err()
	}
	w := startWith(t, NewWorker, options, handler)
	synctest.Wait()
	return w
}

// hand gives an offline worker some leases, each with its number as its value.
func (w *watchedWorker) hand(count int) {
	response := new(subletv1.PullResponse)
	for i := range count {
		response.Leases = append(response.Leases, &subletv1.Lease{Value: fmt.Append(nil, i), DurationMs: 600_000})
	}
	leases, _ := lease.AppendAll(nil, response)
	w.mu.Lock()
	w.receive(response, jobsFor(leases), true)
	w.mu.Unlock()
	synctest.Wait()
}

func startWith[H any](t *testing.T, create func(Options, H) (*Worker, error), options Options, handler H) *watchedWorker {
	t.Helper()
	w := new(watchedWorker)
	options.Queue, options.Logger = "q", slog.New(slog.NewTextHandler(w, nil))
	if options.OnEvent == nil {
		options.OnEvent = w.events.add
	}
	var err error
	if w.Worker, err = create(options, handler); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.WithValue(context.Background(), testKey{}, "kept"))
	ended := make(chan error, 1)
	go func() { ended <- w.Run(ctx) }()
	w.stop = sync.OnceValue(func() error {
		cancel()
		return <-ended
	})
	t.Cleanup(func() {
		if err := w.stop(); err != nil {
			t.Error(err)
		}
	})
	return w
}

// newGate gives a channel that blocks until open is called, or the test ends.
func newGate(t *testing.T) (gate <-chan struct{}, open func()) {
	ctx, open := context.WithCancel(t.Context())
	return ctx.Done(), open
}

func until(t *testing.T, isMet func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !isMet(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the condition was never met")
		}
	}
}

func succeed(context.Context, *Job) error { return nil }
