package sublet

import (
	"context"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"
)

const maxWaitingEvents = 10_000

// reporter passes events to the log and to OnEvent, on a goroutine that runs only while there are some.
// So neither can delay an extension, or deadlock by calling the worker.
type reporter struct {
	settings *settings
	// ctx has the values of the worker's context, for the log.
	ctx context.Context
	// These two belong to the goroutine that delivers.
	isInOutage bool
	stuck      int

	mu      sync.Mutex
	waiting []Event
	dropped int
	// delivered is set while that goroutine runs, and is closed as it ends.
	delivered chan struct{}
	isClosed  bool
}

func (r *reporter) tell(event Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.isClosed:
	case len(r.waiting) >= maxWaitingEvents:
		r.dropped++
	default:
		r.waiting = append(r.waiting, event)
		if r.delivered == nil {
			r.delivered = make(chan struct{})
			go r.deliver()
		}
	}
}

// close waits for the events so far, but not for ever, and drops the rest.
func (r *reporter) close() {
	r.mu.Lock()
	r.isClosed = true
	delivered := r.delivered
	r.mu.Unlock()
	if delivered == nil {
		return
	}
	select {
	case <-delivered:
	case <-time.After(windDown):
		r.mu.Lock()
		r.waiting = nil
		r.mu.Unlock()
	}
}

func (r *reporter) next() (event Event, dropped int, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.waiting) == 0 {
		close(r.delivered)
		r.waiting, r.delivered = nil, nil
		return Event{}, 0, false
	}
	event, r.waiting[0] = r.waiting[0], Event{}
	r.waiting = r.waiting[1:]
	dropped, r.dropped = r.dropped, 0
	return event, dropped, true
}

func (r *reporter) deliver() {
	isDone := false
	defer func() {
		if !isDone {
			r.write(slog.LevelError, "OnEvent panicked", "reason", outcomeOfPanic(recover()).verdict.Reason, "stack", string(debug.Stack()))
			go r.deliver()
		}
	}()
	for event, dropped, ok := r.next(); ok; event, dropped, ok = r.next() {
		if dropped > 0 {
			r.write(slog.LevelWarn, "events were dropped, because the log or OnEvent is too slow", "count", dropped)
		}
		r.log(event)
		if r.settings.OnEvent != nil && event.Kind != eventSlowDrain {
			r.settings.OnEvent(event)
		}
	}
	isDone = true
}

func (r *reporter) log(event Event) {
	var details []any
	if event.Attempt > 0 {
		details = append(details, "topic", event.Topic, "partition", event.Partition, "offset", event.Offset, "attempt", event.Attempt)
	}
	details = append(details, "reason", event.Reason)
	level := slog.LevelWarn
	if crash, ok := event.Err.(*PanicError); ok && crash != nil {
		level, details = slog.LevelError, append(details, "stack", string(crash.Stack))
	}
	server := r.settings.wire.URL.String()

	switch event.Kind {
	case EventConnected:
		if r.isInOutage {
			r.write(slog.LevelInfo, "connected", "server", server)
		}
		r.isInOutage = false
	case EventDisconnected:
		if !r.isInOutage {
			r.write(level, "not connected, and trying again", append(details, "server", server)...)
		}
		r.isInOutage = true
	case EventFailed:
		r.write(level, "the job failed", details...)
	case EventSplit:
		r.write(level, "a batch failed, and is tried in halves", append(details, "jobs", event.Count)...)
	case EventLost:
		r.write(level, "the lease was lost", details...)
	case EventUnsettled:
		r.write(level, "a verdict did not count", append(details, "verb", string(event.Verb))...)
	case EventStuck:
		r.logStuck(event.Count)
	case eventSlowDrain:
		r.write(slog.LevelInfo, "stopping, and waiting for running handlers", "running", event.Count)
	case EventIdle:
	}
}

func (r *reporter) logStuck(stuck int) {
	before := r.stuck
	r.stuck = stuck
	details := []any{"stuck", stuck, "concurrency", r.settings.Concurrency}
	switch {
	case stuck == 0:
		r.write(slog.LevelInfo, "no handler is stuck any more")
	case stuck == r.settings.Concurrency:
		r.write(slog.LevelError, "all handlers go on after their contexts ended, so this worker takes no messages until one returns", details...)
	case before == 0:
		r.write(slog.LevelWarn, "handlers go on after their contexts ended, so this worker takes fewer messages", details...)
	}
}

func (r *reporter) write(level slog.Level, message string, details ...any) {
	defer func() { _ = recover() }() // A log that panics leaves nowhere to say so.
	r.settings.Logger.Log(r.ctx, level, "sublet: "+message, append([]any{"queue", r.settings.Queue}, details...)...)
}
