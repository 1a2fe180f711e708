package sublet

import "time"

// batchCall is one call of a batch handler. The handler has a goroutine of its own, so that it can be
// given up, and jobs of its own, so that it then has no say on the calls that follow.
type batchCall struct {
	call  call
	shown []shownJob
	// returned is closed once result is set.
	returned chan struct{}

	// These need the worker's lock.
	result        *outcome
	isGivenUp     bool
	isOverstaying bool
}

// run needs the worker's lock, and lets go of it while it waits.
func (c *batchCall) run(w *Worker, handler BatchHandler, jobs []*heldJob) *outcome {
	c.call.begin(w.values, w.settings.Timeout)
	for _, job := range jobs {
		job.call = &c.call
	}
	w.mu.Unlock()

	c.shown, c.returned = make([]shownJob, len(jobs)), make(chan struct{})
	given := make([]*Job, len(jobs))
	for i, job := range jobs {
		given[i] = c.shown[i].show(&job.lease, &c.call)
	}
	go c.invoke(w, handler, given)
	var tooLate <-chan time.Time
	if c.call.limit != nil {
		tooLate = time.After(time.Until(c.call.limit.deadline) + windDown)
	}
	select {
	case <-c.returned:
	case <-tooLate:
	case <-w.life.Done():
	}

	w.mu.Lock()
	if c.result != nil {
		return c.result
	}
	c.isGivenUp, c.isOverstaying = true, !w.places.giveUp()
	return c.call.believe(c.call.end(), released)
}

func (c *batchCall) invoke(w *Worker, handler BatchHandler, jobs []*Job) {
	var result *outcome
	defer func() {
		if result == nil {
			result = outcomeOfPanic(recover())
		}
		result = c.call.believe(c.call.end(), result)
		w.mu.Lock()
		defer w.mu.Unlock()
		c.result = result
		close(c.returned)
		if !c.isGivenUp {
			return
		}
		if crash, ok := result.failure.(*PanicError); ok {
			w.reporter.tell(Event{Kind: EventFailed, Err: crash, Reason: crash.Error()})
		}
		w.places.returnedLate()
		w.runner.fill()
	}()
	result = outcomeOf(handler(&c.call, jobs))
}
