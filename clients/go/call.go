package sublet

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// These are why a handler's context can end while it runs. Test for them with
// errors.Is(context.Cause(ctx), ...).
var (
	// ErrLeaseLost means that the message may now be with another worker.
	ErrLeaseLost = errors.New("the lease was lost")
	// ErrTimeout means that [Options.Timeout] has passed. The context's Err is [context.DeadlineExceeded].
	ErrTimeout = errors.New("the handler's time is up")
)

// timeoutError is ErrTimeout with the limit in its text.
type timeoutError time.Duration

func (e timeoutError) Error() string {
	return fmt.Sprintf("the handler took longer than %d ms", time.Duration(e).Milliseconds())
}

func (timeoutError) Is(target error) bool {
	return target == ErrTimeout || target == context.DeadlineExceeded
}

// timeLimit is a call's share of [Options.Timeout].
type timeLimit struct {
	deadline time.Time
	cause    error
}

// A call is one call of a handler, and is its context. The real context is made at the first use. That
// spares quick jobs its cost, and shows when a handler cannot have noticed that it was interrupted.
type call struct {
	parent context.Context
	// limit is nil if there is none.
	limit *timeLimit

	mu     sync.Mutex
	made   *madeContext
	cause  error
	isOver bool
}

type madeContext struct {
	context.Context
	cancel context.CancelCauseFunc
}

// begin must come before any other use.
func (c *call) begin(parent context.Context, timeout time.Duration) {
	c.parent = parent
	if timeout > 0 {
		c.limit = &timeLimit{time.Now().Add(timeout), timeoutError(timeout)}
	}
}

func (c *call) Deadline() (time.Time, bool) {
	if c.limit == nil {
		return time.Time{}, false
	}
	return c.limit.deadline, true
}

func (c *call) Done() <-chan struct{} { return c.context().Done() }
func (c *call) Err() error            { return c.context().Err() }
func (c *call) Value(key any) any     { return c.context().Value(key) }

// String keeps fmt from reading the fields without the lock.
func (c *call) String() string { return "sublet.handlerContext" }

func (c *call) context() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.made != nil {
		return c.made.Context
	}
	ctx, cancel := context.WithCancelCause(c.parent)
	if c.cause != nil && !c.hasTimedOut() {
		cancel(c.cause)
	}
	c.made = &madeContext{ctx, cancel}
	if c.limit != nil {
		timed, stop := context.WithDeadlineCause(ctx, c.limit.deadline, c.limit.cause)
		c.made = &madeContext{timed, func(cause error) { cancel(cause); stop() }}
	}
	if c.isOver {
		c.made.cancel(nil)
	}
	return c.made.Context
}

// hasTimedOut reports whether the first interruption was the deadline. It asks the clock, because a
// handler that passes the deadline on can notice it before any timer here has fired.
func (c *call) hasTimedOut() bool {
	if c.limit == nil {
		return false
	}
	if c.cause == nil && !c.isOver && !time.Now().Before(c.limit.deadline) {
		c.cause = c.limit.cause
	}
	return c.cause == c.limit.cause
}

// interrupt ends the context for a lost lease, unless it has ended already.
func (c *call) interrupt(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.hasTimedOut() || c.cause != nil || c.isOver {
		return
	}
	c.cause = cause
	if c.made != nil {
		c.made.cancel(cause)
	}
}

// An ending says how far the result of a call can be believed.
type ending uint8

const (
	// endedFreely: nothing interrupted the handler, or it cannot have noticed.
	endedFreely ending = iota
	// endedCutShort: the handler may have stopped with its work undone, because a lease was lost.
	endedCutShort
	endedLate
)

func (c *call) ending() ending {
	switch {
	case c.hasTimedOut():
		return endedLate
	case c.cause != nil && c.made != nil:
		return endedCutShort
	default:
		return endedFreely
	}
}

// isTrusted reports whether what the handler says now can be believed.
func (c *call) isTrusted() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.isOver && c.ending() == endedFreely
}

// end cancels the context, so that nothing that the handler has started waits on it for ever.
func (c *call) end() ending {
	c.mu.Lock()
	defer c.mu.Unlock()
	ending := c.ending()
	c.isOver = true
	if c.made != nil {
		if ending == endedLate {
			// Its timer is due. Cancelling first would give the context the wrong error.
			<-c.made.Done()
		}
		c.made.cancel(nil)
	}
	return ending
}

// believe gives the outcome of a call that has ended in this way, and whose handler gave this result.
func (c *call) believe(ending ending, result *outcome) *outcome {
	if ending == endedFreely {
		return result
	}
	believed := *released
	if ending == endedLate {
		believed = *failedWith(c.limit.cause, c.limit.cause.Error())
	}
	// A panic is worth a report, even if it decides nothing.
	if crash, ok := result.failure.(*PanicError); ok {
		believed.failure = crash
	}
	return &believed
}
