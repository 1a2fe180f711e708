package sublet

import "time"

// jobRunner runs the handler for one job at a time. A goroutine takes job after job while there are any,
// and calls for one more goroutine as it starts each. Only one is on its way at a time, so quick jobs
// share a few goroutines with no hand-off, and jobs that wait get one each.
type jobRunner struct {
	w       *Worker
	handler Handler
	// isCalling is set while a new goroutine has not yet looked for a job.
	isCalling bool
	pace      pace
	paced     alarm
}

// jobCall is all that one call needs, in one allocation.
type jobCall struct {
	call  call
	shown shownJob
}

func newJobRunner(w *Worker, handler Handler) *jobRunner {
	r := &jobRunner{w: w, handler: handler}
	r.paced = alarm{lock: &w.mu, ring: r.fill}
	return r
}

func (r *jobRunner) fill() {
	if !r.isCalling && r.mayStart() {
		r.isCalling = true
		go r.serve()
	}
}

func (r *jobRunner) mayStart() bool {
	if !r.w.hasJobToStart() {
		return false
	}
	if r.pace.interval > 0 {
		if wait := r.pace.wait(r.w.now()); wait > 0 {
			r.paced.set(wait)
			return false
		}
	}
	return true
}

func (r *jobRunner) serve() {
	w := r.w
	var job *heldJob
	var current *jobCall
	isInHandler := false
	// A panic and runtime.Goexit both end this goroutine, and another takes over.
	defer func() {
		if isInHandler {
			result := current.end(outcomeOfPanic(recover()))
			w.mu.Lock()
			defer w.mu.Unlock()
			r.conclude(job, result)
			r.fill()
		}
	}()

	next := new(jobCall)
	w.mu.Lock()
	r.isCalling = false
	for r.mayStart() {
		job, current = r.start(next), next
		w.mu.Unlock()

		isInHandler = true
		result := outcomeOf(r.handler(&current.call, current.shown.show(&job.lease, &current.call)))
		isInHandler = false
		result, next = current.end(result), new(jobCall)

		w.mu.Lock()
		r.conclude(job, result)
	}
	w.mu.Unlock()
}

func (r *jobRunner) start(c *jobCall) *heldJob {
	w := r.w
	job := w.line.start()
	c.call.begin(w.values, w.settings.Timeout)
	job.call, job.decision = &c.call, &c.shown.decision
	w.places.take()
	if r.pace.interval > 0 {
		r.pace.count(w.now())
	}
	r.fill()
	return job
}

func (c *jobCall) end(result *outcome) *outcome {
	return c.call.believe(c.call.end(), result)
}

func (r *jobRunner) conclude(job *heldJob, result *outcome) {
	w := r.w
	if job.call == nil {
		w.places.returnedLate()
		if crash, ok := result.failure.(*PanicError); ok {
			w.reportFailure(job, failedWith(crash, crash.Error()))
		}
		return
	}
	w.places.free()
	r.endJob(job, result)
	w.outbox.offer()
}

// endJob takes a job from its call, and gives it the result unless the handler has decided otherwise.
func (r *jobRunner) endJob(job *heldJob, result *outcome) {
	w := r.w
	if decided := job.decision.outcome.Load(); decided != nil {
		w.reportFailure(job, result)
		result = decided
	}
	job.call, job.decision = nil, nil
	w.reportFailure(job, result)
	w.end(job, result)
}

func (r *jobRunner) review(now time.Duration) (stuck int) {
	for _, job := range r.w.held {
		if job.stage == stageRunning && job.call.limit != nil && time.Since(job.call.limit.deadline) >= windDown {
			r.giveUp(job)
		} else if job.isStuck(now) {
			stuck++
		}
	}
	return stuck
}

func (r *jobRunner) giveUp(job *heldJob) {
	w, c := r.w, job.call
	c.end()
	if w.places.giveUp() {
		w.places.free()
	}
	r.endJob(job, failedWith(c.limit.cause, c.limit.cause.Error()))
}

func (r *jobRunner) followRate(perSecond float64) {
	r.pace.setRate(perSecond, r.w.now())
	r.paced.clear()
}

func (r *jobRunner) close() {
	r.paced.clear()
}
