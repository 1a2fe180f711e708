package sublet

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"
)

func has(jobs []*Job, value string) bool {
	return slices.ContainsFunc(jobs, func(job *Job) bool { return string(job.Value) == value })
}

func TestARejectedBatchRejectsOnlyTheJobThatFailsAlone(t *testing.T) {
	s := newServer(t)
	start(t, s, NewBatchWorker, Options{BatchSize: 3}, func(_ context.Context, jobs []*Job) error {
		if has(jobs, "bad") {
			return Reject(errors.New("never"))
		}
		return nil
	})
	s.give("a", "bad", "c")
	s.expect(t, "a ack", "bad reject never", "c ack")
}

func TestRetryAfterAppliesToAWholeBatch(t *testing.T) {
	s := newServer(t)
	var calls atomic.Int32
	start(t, s, NewBatchWorker, Options{BatchSize: 3}, func(_ context.Context, jobs []*Job) error {
		calls.Add(1)
		jobs[0].Decide(nil)
		return RetryAfter(time.Minute, errors.New("away"))
	})
	s.give("a", "b", "c")
	s.expect(t, "a ack", "b retry in 1m0s away", "c retry in 1m0s away")
	if calls.Load() != 1 {
		t.Errorf("it took %d calls", calls.Load())
	}
}

func TestOneLostLeaseAcksNoneOfTheUndecided(t *testing.T) {
	s := newServer(t)
	decided := make(chan struct{})
	start(t, s, NewBatchWorker, Options{BatchSize: 4}, func(ctx context.Context, jobs []*Job) error {
		jobs[0].Decide(nil)
		close(decided)
		<-ctx.Done()
		jobs[1].Decide(nil)
		return nil
	})
	s.give("before", "after", "lost", "other")
	<-decided
	s.lose("lost")
	s.expect(t, "before ack", "after release", "lost release", "other release")
}

func TestABatchThatIgnoresItsTimeoutIsGivenUpAndHasNoSay(t *testing.T) {
	s := newServer(t)
	gate, open := newGate(t)
	w := start(t, s, NewBatchWorker, Options{BatchSize: 1, Timeout: time.Millisecond}, func(_ context.Context, jobs []*Job) error {
		<-gate
		jobs[0].Decide(nil)
		return nil
	})
	s.give("a")
	s.expect(t, "a retry the handler took longer than 1 ms")
	if status := w.Status(); status.Abandoned != 1 || status.Running != 0 {
		t.Errorf("got %+v", status)
	}
	open()
	until(t, func() bool { return w.Status().Abandoned == 0 })
	s.expect(t, "a retry the handler took longer than 1 ms")
}

func TestDecodeBatchLeavesOutWhatDoesNotDecode(t *testing.T) {
	s := newServer(t)
	got := make(chan []int, 1)
	w := start(t, s, NewBatchWorker, Options{BatchSize: 3}, DecodeBatch(JSON, func(_ context.Context, _ []*Job, values []int) error {
		got <- values
		return nil
	}))
	s.give("1", "{", "3")
	s.expect(t, "1 ack", "{ reject the value is not JSON", "3 ack")
	if values, failed := <-got, w.saw(t, EventFailed, 1)[0]; !slices.Equal(values, []int{1, 3}) || failed.Offset != 1 {
		t.Errorf("got %v and %+v", values, failed)
	}
}
