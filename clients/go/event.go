package sublet

import (
	"time"

	"sublet.example/sublet/subletv1"
)

// EventKind says what has happened, and so which fields of an [Event] are set.
type EventKind string

const (
	// EventConnected: the server has answered, at the start, after an outage, or after a pause.
	EventConnected EventKind = "connected"
	// EventDisconnected: the stream has ended, or a try at one has failed. It has Err, Reason and RetryIn.
	// Only the first of each outage is logged.
	EventDisconnected EventKind = "disconnected"
	// EventIdle: the server has nothing for this worker. It has IdleReason and Reason.
	EventIdle EventKind = "idle"
	// EventFailed: a handler failed or ran out of time, or a value did not decode. It has the job, Err and Reason.
	EventFailed EventKind = "failed"
	// EventSplit: a batch failed, and is tried again in halves. It has Count jobs, Err and Reason.
	EventSplit EventKind = "split"
	// EventLost: the lease of a running job has ended. It has the job, Err and Reason.
	EventLost EventKind = "lost"
	// EventStuck: the number of stuck handlers has changed to Count, which may be 0.
	EventStuck EventKind = "stuck"
	// EventUnsettled: the server did not take a verdict, so the message will be delivered again.
	// It has the job, Verb and Reason.
	EventUnsettled EventKind = "unsettled"

	// eventSlowDrain is only for the log. It has Count handlers.
	eventSlowDrain EventKind = "slow drain"
)

// Event is something that has happened to a worker. See [Options.OnEvent].
type Event struct {
	Kind EventKind

	// These name the job, if the event is about one. Attempt is 0 if it is not.
	Topic     string
	Partition int32
	Offset    int64
	Attempt   int

	// Err is what went wrong. After a panic it is a [*PanicError].
	Err error
	// Reason is the same for people.
	Reason string

	Count      int
	Verb       Verb
	RetryIn    time.Duration
	IdleReason subletv1.IdleReason
}

func (e Event) about(job *heldJob) Event {
	place := job.lease.Place()
	e.Topic, e.Partition, e.Offset, e.Attempt = place.Topic, place.Partition, place.Offset, place.Attempt
	return e
}
