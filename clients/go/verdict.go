package sublet

import (
	"errors"
	"time"
)

const maxDelay = 30 * 24 * time.Hour

// Verb says what becomes of a message.
type Verb string

const (
	// VerbAck finishes the message.
	VerbAck Verb = "ack"
	// VerbRetry tries it again later, or dead-letters it if its attempts are used up.
	VerbRetry Verb = "retry"
	// VerbReject dead-letters it now.
	VerbReject Verb = "reject"
	// VerbRelease gives it back with no attempt used.
	VerbRelease Verb = "release"
)

// Verdict is what a worker tells the server of a job.
type Verdict struct {
	Verb Verb
	// Reason says what went wrong, in at most 1,024 characters, for a retry or a reject.
	Reason string
	// Delay replaces the queue's backoff for a retry, if HasDelay is set.
	Delay    time.Duration
	HasDelay bool
}

// verdictError is an error that chooses its own verdict.
type verdictError struct {
	// verdict has no reason, which comes from the whole chain of errors.
	verdict Verdict
	cause   error
	// isFailure is set if the choice was the library's, so that nobody knows of it yet.
	isFailure bool
}

func (e *verdictError) Error() string { return e.cause.Error() }
func (e *verdictError) Unwrap() error { return e.cause }

func choose(verdict Verdict, cause error, otherwise string) error {
	if cause == nil {
		cause = errors.New(otherwise)
	}
	return &verdictError{verdict: verdict, cause: cause}
}

// Reject gives an error that sends the message to the dead-letter topic now, with err as the reason.
// Like [RetryAfter] and [Release], it may be wrapped, and is not logged. It rejects even if err is nil.
func Reject(err error) error {
	return choose(Verdict{Verb: VerbReject}, err, "the handler rejected it")
}

// RetryAfter gives an error that retries the message after delay, in place of the queue's backoff.
// That uses an attempt. A delay of 0 or less retries at once, and one of over 30 days is cut to that.
// err is the reason, and may be nil.
func RetryAfter(delay time.Duration, err error) error {
	verdict := Verdict{Verb: VerbRetry, Delay: min(max(delay, 0), maxDelay), HasDelay: true}
	return choose(verdict, err, "the handler asked for a retry")
}

// Release gives an error that hands the message back with no attempt used, for when this host
// cannot run any job. The message is ready again at once, so call [Worker.Pause] too.
func Release() error {
	return choose(Verdict{Verb: VerbRelease}, nil, "the handler released it")
}

// VerdictOf gives the verdict on a handler that returns err in time. It is for tests of a handler.
func VerdictOf(err error) Verdict {
	return outcomeOf(err).verdict
}
