package sublet

import (
	"context"
	"errors"
)

// A Handler does the work for one message. Returning nil acks it. An error or a panic retries it,
// unless the error is from [Reject], [RetryAfter] or [Release].
//
// ctx has the values of the worker's context, but does not end with it. It ends with [ErrLeaseLost] or
// [ErrTimeout] as its cause, or when the handler returns. After a timeout, nil acks nothing. After a
// lost lease it acks only if the handler never used ctx, and so cannot have stopped short.
type Handler func(ctx context.Context, job *Job) error

// A BatchHandler does the work for many messages at once. Returning nil acks them all.
//
// After an error, a panic or a timeout, it is called again with each half of the jobs, until those that
// fail are alone. Only those use an attempt. So a failed call must undo its work, or be safe to repeat.
// It must not write into the jobs' bytes, which the next call would see.
//
// [RetryAfter] and [Release] apply to the whole batch, with no halving: return one for trouble that is
// no message's fault. [Reject] applies only to a job that fails alone. [Job.Decide] overrides all that for one job.
//
// ctx is as for a [Handler], and ends as soon as any of the leases is lost. If the handler has used it,
// the jobs that had no decision by then are released.
type BatchHandler func(ctx context.Context, jobs []*Job) error

var errNoHandler = errors.New("sublet: the handler is nil")

// Work runs a worker until ctx ends. It is [NewWorker] and then [Worker.Run].
func Work(ctx context.Context, options Options, handler Handler) error {
	w, err := NewWorker(options, handler)
	if err != nil {
		return err
	}
	return w.Run(ctx)
}

// WorkBatch is [Work] for a handler that takes many jobs at once.
func WorkBatch(ctx context.Context, options Options, handler BatchHandler) error {
	w, err := NewBatchWorker(options, handler)
	if err != nil {
		return err
	}
	return w.Run(ctx)
}

// NewWorker checks the options. The worker starts nothing before [Worker.Run].
func NewWorker(options Options, handler Handler) (*Worker, error) {
	if handler == nil {
		return nil, errNoHandler
	}
	s, err := options.forJobs()
	if err != nil {
		return nil, err
	}
	w := newWorker(s)
	w.runner = newJobRunner(w, handler)
	return w, nil
}

// NewBatchWorker is [NewWorker] for a handler that takes many jobs at once.
func NewBatchWorker(options Options, handler BatchHandler) (*Worker, error) {
	if handler == nil {
		return nil, errNoHandler
	}
	s, err := options.forBatches()
	if err != nil {
		return nil, err
	}
	w := newWorker(s)
	w.runner = newBatchRunner(w, handler)
	return w, nil
}
