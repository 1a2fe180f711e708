package sublet

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"connectrpc.com/connect"

	"sublet.example/sublet/subletv1"
)

func TestDrainKeepsTheHandlersContext(t *testing.T) {
	s := newServer(t)
	gate, open := newGate(t)
	w := start(t, s, NewWorker, Options{Concurrency: 1}, func(ctx context.Context, _ *Job) error {
		<-gate
		if ctx.Value(testKey{}) != "kept" {
			return errors.New("the value is gone")
		}
		return ctx.Err()
	})
	s.give("running", "waiting")
	until(t, func() bool { return w.Status().Running == 1 })
	go w.stop()
	s.expect(t, "waiting release")
	open()
	if err := w.stop(); err != nil {
		t.Fatal(err)
	}
	s.expect(t, "waiting release", "running ack")
	if got, want := w.Status(), (Status{State: StateStopped, Counts: Counts{Acked: 1, Released: 1}}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if err := w.Run(t.Context()); err == nil {
		t.Error("it ran twice")
	}
}

func TestOnlyASlowDrainIsLoggedAndOnlyOnce(t *testing.T) {
	for takes, want := range map[time.Duration]int{slowDrainAfter / 2: 0, 4 * slowDrainAfter: 1} {
		synctest.Test(t, func(t *testing.T) {
			w := startOffline(t, Options{}, func(context.Context, *Job) error {
				time.Sleep(takes)
				return nil
			})
			w.hand(1)
			w.stop()
			if log := w.logged(); strings.Count(log, "waiting for running handlers") != want {
				t.Errorf("after %v, the log is %s", takes, log)
			}
			if slices.ContainsFunc(w.events.all(), func(event Event) bool { return event.Kind == eventSlowDrain }) {
				t.Error("OnEvent was told")
			}
		})
	}
}

func TestAHandlerThatIsGivenUpKeepsOnlyItsEarlierDecision(t *testing.T) {
	for when, want := range map[string]Verb{"before": VerbReject, "after": VerbRetry, "after, with its lease lost": VerbRelease} {
		synctest.Test(t, func(t *testing.T) {
			gate, open := newGate(t)
			var isDecided bool
			w := startOffline(t, Options{Timeout: time.Second}, func(_ context.Context, job *Job) error {
				if when == "before" {
					job.Decide(Reject(nil))
				}
				<-gate
				job.Decide(nil)
				_, isDecided = job.Decision()
				return nil
			})
			w.hand(1)
			w.mu.Lock()
			w.outbox.hold(true)
			if want == VerbRelease {
				w.keeper.lose(w.held[0], "a test")
			}
			w.mu.Unlock()
			until(t, func() bool { return w.Status().Abandoned == 1 })
			open()
			until(t, func() bool { return w.Status().Abandoned == 0 })
			w.mu.Lock()
			defer w.mu.Unlock()
			if queue := w.outbox.queue; len(queue) != 1 || queue[0].verdict.Verb != want || isDecided != (when == "before") {
				t.Errorf("deciding %s gave %d verdicts, the first %+v, and Decision %v", when, len(queue), queue[0].verdict, isDecided)
			}
			w.outbox.hold(false)
		})
	}
}

func TestNilAfterALostLeaseAcksOnlyIfTheContextWasNeverUsed(t *testing.T) {
	s := newServer(t)
	gate, open := newGate(t)
	var cause error
	w := start(t, s, NewWorker, Options{}, func(ctx context.Context, job *Job) error {
		switch string(job.Value) {
		case "derived":
			child, cancel := context.WithTimeout(ctx, time.Hour)
			defer cancel()
			<-child.Done()
			cause = context.Cause(child)
		case "decided":
			<-ctx.Done()
			job.Decide(nil)
		case "late":
			<-gate
			_ = ctx.Err()
		default:
			<-gate
		}
		return nil
	})
	all := []string{"derived", "decided", "late", "blind"}
	s.give(all...)
	until(t, func() bool { return w.Status().Running == len(all) })
	s.lose(all...)
	w.saw(t, EventLost, len(all))
	open()
	s.expect(t, "derived release", "decided release", "late release", "blind ack")
	if w.stop(); !errors.Is(cause, ErrLeaseLost) {
		t.Errorf("the cause is %v", cause)
	}
}

func TestAPanicIsLoggedWithItsStack(t *testing.T) {
	s := newServer(t)
	w := start(t, s, NewWorker, Options{Concurrency: 1}, func(_ context.Context, job *Job) error {
		if job.Offset == 0 {
			panic("boom")
		}
		return RetryAfter(0, nil)
	})
	s.give("secret", "next")
	s.expect(t, "secret retry panic: boom", "next retry in 0s the handler asked for a retry")
	var crash *PanicError
	if !errors.As(w.saw(t, EventFailed, 1)[0].Err, &crash) || crash.Value != "boom" {
		t.Errorf("the event has %v", crash)
	}
	if log := w.logged(); !strings.Contains(log, "worker_test.go") || strings.Contains(log, "secret") {
		t.Errorf("the log is %s", log)
	}
}

func TestAFailedSpanIsSentAgainAsItsLeases(t *testing.T) {
	s := newUnstartedServer(t)
	var refusals atomic.Int32
	s.failure = func(id string) subletv1.LeaseFailureReason {
		switch {
		case strings.Contains(id, "+"), strings.HasPrefix(id, "p:2:"):
			return subletv1.LeaseFailureReason_LEASE_FAILURE_REASON_LEASED_AGAIN
		case strings.HasPrefix(id, "p:1:") && refusals.Add(1) == 1:
			return subletv1.LeaseFailureReason_LEASE_FAILURE_REASON_NOT_COMMITTED
		}
		return 0
	}
	s.Start()
	w := start(t, s, NewBatchWorker, Options{BatchSize: 3}, func(context.Context, []*Job) error { return nil })
	nullRecord := "\x0c\x00\x00\x00\x01\x01\x00"
	s.responses <- &subletv1.PullResponse{Runs: []*subletv1.Run{{IdPrefix: "p", DurationMs: 600_000, Records: []byte(strings.Repeat(nullRecord, 3))}}}
	until(t, func() bool { return w.Status().Counts == Counts{Acked: 2, Unsettled: 1} })
	if sent := s.verdicts.all(); len(sent) != 5 || !strings.HasSuffix(sent[0], "+3 ack") {
		t.Errorf("it sent %q", sent)
	}
	if event := w.saw(t, EventUnsettled, 1)[0]; event.Offset != 2 || event.Verb != VerbAck {
		t.Errorf("got %+v", event)
	}
}

func TestAHandlerCanPauseItsWorker(t *testing.T) {
	s := newServer(t)
	self := make(chan *Worker, 1)
	w := start(t, s, NewWorker, Options{}, func(_ context.Context, job *Job) error {
		if string(job.Value) == "later" {
			return nil
		}
		(<-self).Pause()
		return Release()
	})
	self <- w.Worker
	s.give("first")
	s.expect(t, "first release")
	if status := w.Status(); status.State != StatePaused || status.Connected {
		t.Errorf("got %+v", status)
	}
	w.Resume()
	w.saw(t, EventConnected, 2)
	s.give("later")
	s.expect(t, "first release", "later ack")
}

func TestARefusalEndsWork(t *testing.T) {
	err := Work(t.Context(), Options{Queue: "nope", Connection: Connection{Server: newServer(t).URL}}, succeed)
	if connect.CodeOf(err) != connect.CodeNotFound {
		t.Errorf("got %v", err)
	}
}

func TestAContextThatHasEndedTakesNothing(t *testing.T) {
	s := newServer(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Work(ctx, Options{Queue: "q", Connection: Connection{Server: s.URL}}, succeed); err != nil || len(s.requests.all()) > 0 {
		t.Errorf("got %v, after %d requests", err, len(s.requests.all()))
	}
}

func TestOnEventCannotHoldUpOrEndAWorker(t *testing.T) {
	s := newServer(t)
	gate, open := newGate(t)
	w := start(t, s, NewWorker, Options{OnEvent: func(event Event) {
		if event.Kind == EventConnected {
			<-gate
			panic("in OnEvent")
		}
	}}, func(context.Context, *Job) error { return errors.New("no") })
	ids := make([]string, maxWaitingEvents+10)
	for i := range ids {
		ids[i] = fmt.Sprint(i)
	}
	s.give(ids...)
	until(t, func() bool { return w.Status().Counts.Retried == int64(len(ids)) })
	open()
	until(t, func() bool { return len(w.log.all()) > 2 })
	if log := w.logged(); !strings.Contains(log, "panic: in OnEvent") || !strings.Contains(log, "events were dropped") {
		t.Errorf("the log starts with %.500s", log)
	}
}

func TestNothingOutlivesRun(t *testing.T) {
	for _, version := range []string{"2", "1.1"} {
		t.Run(version, func(t *testing.T) {
			s := newUnstartedServer(t)
			var open atomic.Int32
			s.Config.Protocols.SetHTTP1(true)
			s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
				open.Add(map[http.ConnState]int32{http.StateNew: 1, http.StateClosed: -1}[state])
			}
			s.Start()
			options := Options{Timeout: time.Hour, Connection: Connection{HTTPVersion: version}}
			w := start(t, s, NewBatchWorker, options, func(ctx context.Context, _ []*Job) error {
				go func() { <-ctx.Done() }()
				return nil
			})
			s.give("a", "b")
			s.expect(t, "a ack", "b ack")
			w.stop()
			var stacks string
			defer func() {
				if t.Failed() {
					t.Log(stacks)
				}
			}()
			until(t, func() bool {
				buffer := make([]byte, 1<<20)
				stacks = string(buffer[:runtime.Stack(buffer, true)])
				isLeft := strings.Contains(stacks, "created by sublet.example") || strings.Contains(stacks, "sublet.(*") ||
					strings.Contains(stacks, "internal/wire") || strings.Contains(stacks, "persistConn")
				return open.Load() == 0 && !isLeft
			})
		})
	}
}
