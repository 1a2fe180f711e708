package sublet

import (
	"sync/atomic"
	"time"

	"sublet.example/sublet/internal/lease"
)

// Header is one of a message's headers. A nil Value is Kafka's null, which is not the same as empty.
type Header = struct {
	Key   string
	Value []byte
}

// Job is one attempt at one message.
//
// Its byte slices are never reused, so they are safe to keep and to append to. They can share one
// allocation of up to 4 MiB with those of other jobs, so clone what you keep for long.
type Job struct {
	// Key is nil if the message has none.
	Key []byte
	// Value is nil for a tombstone.
	Value []byte
	// Headers are in their order, repeats included.
	Headers   []Header
	Topic     string
	Partition int32
	Offset    int64
	// Timestamp is zero if the message has none.
	Timestamp time.Time
	// Attempt counts from 1.
	Attempt int

	// A pointer, so that a copy of the job decides for the same message.
	decision *decision
}

// decision is what a handler has said of one job during one call.
type decision struct {
	// call is nil for a job that a test has made.
	call    *call
	outcome atomic.Pointer[outcome]
}

// Header gives the value of the last header with this key, and whether there is one.
func (j *Job) Header(key string) ([]byte, bool) {
	for i := len(j.Headers) - 1; i >= 0; i-- {
		if j.Headers[i].Key == key {
			return j.Headers[i].Value, true
		}
	}
	return nil, false
}

// Decide gives this job its own verdict, whatever its handler then returns. It is meant for a
// [BatchHandler]. The result counts as if a [Handler] had returned it: nil acks, so pass nil only
// once the work is safely done.
//
// The first decision wins, and takes effect when the handler ends. One that comes after the handler's
// context has ended is ignored. Decide may be called from any goroutine.
func (j *Job) Decide(result error) {
	if j.decision == nil {
		j.decision = new(decision)
	}
	if call := j.decision.call; call == nil || call.isTrusted() {
		j.decision.outcome.CompareAndSwap(nil, outcomeOf(result))
	}
}

// Decision gives the verdict from [Job.Decide], and whether there is one. It is for tests of a handler.
func (j *Job) Decision() (Verdict, bool) {
	if j.decision != nil {
		if decided := j.decision.outcome.Load(); decided != nil {
			return decided.verdict, true
		}
	}
	return Verdict{}, false
}

// shownJob is a job as one call of a handler has it. The worker reads only the decision, so the
// handler may write to the rest.
type shownJob struct {
	job      Job
	decision decision
}

func (s *shownJob) show(l *lease.Lease, c *call) *Job {
	job, place := &s.job, l.Place()
	job.Topic, job.Partition, job.Offset, job.Attempt = place.Topic, place.Partition, place.Offset, place.Attempt
	var timestampMs int64
	job.Key, job.Value, job.Headers, timestampMs = l.Content()
	if timestampMs != -1 {
		job.Timestamp = time.UnixMilli(timestampMs)
	}
	s.decision.call = c
	job.decision = &s.decision
	return job
}
