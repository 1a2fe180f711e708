package sublet

import "time"

const (
	// windDown is how long a handler whose context has ended is waited for, where it is waited for at all.
	windDown = 5 * time.Second
	// A handler that goes on for this long after its lease was lost is stuck.
	stuckAfter = 500 * time.Millisecond
	// maxAbandoned bounds the goroutines that run without a place. Go cannot end them.
	maxAbandoned = 1000
)

// A runner calls the handler for the jobs in a worker's line, and turns what it does into verdicts.
// Its methods need the worker's lock.
type runner interface {
	// fill starts what it can.
	fill()
	// review is called at each tick. It counts the handlers that have only lost leases, and go on.
	review(now time.Duration) (stuck int)
	// followRate gives it the queue's rateLimit, or 0.
	followRate(perSecond float64)
	// close stops its timers.
	close()
}

// places counts the handlers that run.
type places struct {
	taken int
	// starts is how often a place has been taken, since the start.
	starts int64
	// Handlers that have been given up are abandoned, or overstay in their places once too many are.
	abandoned, overstaying int
}

func (p *places) take() {
	p.taken++
	p.starts++
}

func (p *places) free() {
	p.taken--
}

// giveUp stops waiting for a handler. It reports false if the handler must keep its place,
// which the caller must then not free.
func (p *places) giveUp() bool {
	if p.abandoned == maxAbandoned {
		p.overstaying++
		return false
	}
	p.abandoned++
	return true
}

// returnedLate notes the end of a handler that was given up.
func (p *places) returnedLate() {
	if p.overstaying == 0 {
		p.abandoned--
		return
	}
	p.overstaying--
	p.free()
}

func (job *heldJob) isStuck(now time.Duration) bool {
	return job.stage == stageRunning && job.isLost && now-job.expiresAt >= stuckAfter
}
