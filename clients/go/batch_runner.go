package sublet

import (
	"slices"
	"time"
)

// batchRunner gathers jobs into batches. A batch that fails is tried again in halves, in the same place
// and under the same leases, so only a job that fails alone uses an attempt.
type batchRunner struct {
	w       *Worker
	handler BatchHandler
	// batches has the jobs of each place, by the first of them.
	batches map[*heldJob][]*heldJob
	// dueAt is set while a place is free, and the line is short of a batch.
	dueAt time.Duration
	due   alarm
}

func newBatchRunner(w *Worker, handler BatchHandler) *batchRunner {
	r := &batchRunner{w: w, handler: handler, batches: map[*heldJob][]*heldJob{}, dueAt: never}
	r.due = alarm{lock: &w.mu, ring: r.fill}
	return r
}

func (r *batchRunner) fill() {
	w := r.w
	for w.hasJobToStart() {
		waiting := w.line.waiting()
		if len(waiting) < w.settings.BatchSize && !r.isDue(waiting[0]) {
			return
		}
		r.stopWaiting()
		jobs := make([]*heldJob, min(len(waiting), w.settings.BatchSize))
		for i := range jobs {
			jobs[i] = w.line.start()
		}
		w.places.take()
		r.batches[jobs[0]] = jobs
		w.tasks.Go(func() { r.serve(jobs) })
	}
	r.stopWaiting()
}

func (r *batchRunner) isDue(oldest *heldJob) bool {
	now := r.w.now()
	if r.dueAt == never {
		// A job that has waited for a third of its lease is released, so its batch starts before that.
		r.dueAt = min(now+r.w.settings.MaxWait, oldest.receivedAt+oldest.lease.Duration()/4)
	}
	if now < r.dueAt {
		r.due.set(r.dueAt - now)
	}
	return now >= r.dueAt
}

func (r *batchRunner) stopWaiting() {
	r.dueAt = never
	r.due.clear()
}

// serve holds one place. Larger parts go first, so that most jobs are done before the search for a bad one is over.
func (r *batchRunner) serve(batch []*heldJob) {
	w := r.w
	w.mu.Lock()
	defer w.mu.Unlock()
	hasPlace := true
	parts := [][]*heldJob{slices.Clone(batch)}
	for i := 0; i < len(parts); i++ {
		jobs := slices.DeleteFunc(parts[i], func(job *heldJob) bool {
			if job.isLost || !hasPlace || (i > 0 && w.state != StateRunning) {
				w.end(job, released)
			}
			return job.stage == stageEnded
		})
		if len(jobs) == 0 {
			continue
		}
		c := new(batchCall)
		result := c.run(w, r.handler, jobs)
		hasPlace = !c.isOverstaying
		undecided := r.conclude(jobs, c.shown, result)
		if len(undecided) == 0 {
			continue
		}
		if i == 0 {
			w.reporter.tell(Event{Kind: EventSplit, Count: len(jobs), Err: result.failure, Reason: result.verdict.Reason})
		}
		middle := len(undecided) / 2
		parts = append(parts, undecided[:middle], undecided[middle:])
	}
	delete(r.batches, batch[0])
	if hasPlace {
		w.places.free()
	}
	w.outbox.offer()
	r.fill()
}

// conclude ends the jobs whose fate a call has decided, and gives the rest.
func (r *batchRunner) conclude(jobs []*heldJob, shown []shownJob, result *outcome) (undecided []*heldJob) {
	w := r.w
	blamesOne := result.verdict.Verb == VerbReject || (result.verdict.Verb == VerbRetry && !result.verdict.HasDelay)
	for i, job := range jobs {
		job.call = nil
		if decided := shown[i].decision.outcome.Load(); decided != nil {
			w.reportFailure(job, decided)
			w.end(job, decided)
		} else if blamesOne && len(jobs) > 1 {
			undecided = append(undecided, job)
		} else {
			w.end(job, result)
		}
	}
	// With nothing left to split, no other event would tell of the failure.
	if len(undecided) == 0 {
		w.reportFailure(jobs[0], result)
	}
	return undecided
}

func (r *batchRunner) review(now time.Duration) (stuck int) {
	for _, jobs := range r.batches {
		hasStuck := slices.ContainsFunc(jobs, func(job *heldJob) bool { return job.isStuck(now) })
		if hasStuck && !slices.ContainsFunc(jobs, func(job *heldJob) bool { return job.stage != stageEnded && !job.isStuck(now) }) {
			stuck++
		}
	}
	return stuck
}

// followRate does nothing, because the jobs of a batch start together whatever the rate.
func (r *batchRunner) followRate(float64) {}

func (r *batchRunner) close() {
	r.due.clear()
}
