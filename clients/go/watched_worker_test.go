package sublet

import (
	"bytes"
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"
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
	w := new(watchedWorker)
	options.Queue, options.Connection.Server, options.Logger = "q", s.URL, slog.New(slog.NewTextHandler(w, nil))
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
