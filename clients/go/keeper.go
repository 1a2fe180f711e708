package sublet

import (
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"sublet.example/sublet/subletv1"
)

const (
	minTick = 10 * time.Millisecond
	maxTick = 250 * time.Millisecond

	maxExtendRetry    = 500 * time.Millisecond
	minExtendPatience = time.Second
)

// keeper extends the leases that a worker holds, and notices those that are lost. One pass over
// them at each tick stands in for two timers on each.
type keeper struct {
	w      *Worker
	ticker *time.Ticker
	period time.Duration
}

func (k *keeper) start() {
	w := k.w
	k.ticker, k.period = time.NewTicker(maxTick), maxTick
	w.tasks.Go(func() {
		defer k.ticker.Stop()
		for {
			select {
			case <-w.life.Done():
				return
			case <-k.ticker.C:
				w.mu.Lock()
				k.tick(w.now())
				w.mu.Unlock()
			}
		}
	})
}

// tickWithin only ever makes ticks quicker.
func (k *keeper) tickWithin(wanted time.Duration) {
	if period := max(wanted, minTick); period < k.period {
		k.period = period
		k.ticker.Reset(period)
	}
}

func (k *keeper) tick(now time.Duration) {
	w := k.w
	var seen load
	if waiting := w.line.waiting(); len(waiting) > 0 {
		seen.oldestWait, seen.oldestLease = now-waiting[0].receivedAt, waiting[0].lease.Duration()
	}
	k.review(now)
	seen.stuck = w.runner.review(now) + w.places.overstaying
	seen.running, seen.starts = w.places.taken, w.places.starts
	w.tap.want(w.window.wanted(w.intake.size, seen, now))
	if seen.stuck != w.stuck {
		w.stuck = seen.stuck
		w.reporter.tell(Event{Kind: EventStuck, Count: seen.stuck})
	}
	if w.intake.isConnected {
		w.channel.tick(now)
	}
	w.runner.fill()
}

func (k *keeper) review(now time.Duration) {
	w := k.w
	due := map[time.Duration][]*heldJob{}
	for _, job := range w.held {
		duration := job.lease.Duration()
		switch {
		case job.stage == stageEnded || job.isLost:
		case job.stage == stageWaiting:
			// One that has waited so long is better off with another worker.
			if now-job.receivedAt >= duration/3 {
				w.end(job, released)
			}
		case now >= job.expiresAt:
			k.lose(job, "the lease could not be extended in time")
		case now >= job.renewAt:
			// The next does not wait for this one's answer, which may never come.
			job.renewAt = now + duration/3
			due[duration] = append(due[duration], job)
		}
	}
	for duration, alike := range due {
		for jobs := range slices.Chunk(alike, maxRequestLeases) {
			w.tasks.Go(func() { k.extend(jobs, duration, now) })
		}
	}
}

// extend makes a job due again soon if its extension may yet work, and loses it if that cannot.
func (k *keeper) extend(jobs []*heldJob, duration, sentAt time.Duration) {
	w := k.w
	ids := idsOf(jobs)
	request := &subletv1.ExtendRequest{LeaseIds: ids, LeaseDuration: durationpb.New(duration)}
	failures, err := w.channel.send(
		&subletv1.SettleRequest{Settlement: &subletv1.SettleRequest_Extend{Extend: request}},
		min(max(minExtendPatience, duration/4), answerPatience),
	)

	w.mu.Lock()
	defer w.mu.Unlock()
	retryAt := w.now() + min(maxExtendRetry, duration/10)
	for i, job := range jobs {
		switch failure := failures[ids[i]]; {
		case job.isLost:
		case err != nil || failure.GetReason() == subletv1.LeaseFailureReason_LEASE_FAILURE_REASON_UNAVAILABLE:
			job.renewAt = min(job.renewAt, retryAt)
		case failure == nil:
			job.expiresAt = max(job.expiresAt, sentAt+duration)
		case failure.Reason == subletv1.LeaseFailureReason_LEASE_FAILURE_REASON_MAX_LEASE:
			// The server says when the last stretch runs out.
			job.renewAt, job.expiresAt = never, max(job.expiresAt, sentAt+duration)
		default:
			k.lose(job, reasonOfFailure(failure))
		}
	}
}

func (k *keeper) loseAll(ids []string) {
	lost := make(map[string]bool, len(ids))
	for _, id := range ids {
		lost[id] = true
	}
	for _, job := range k.w.held {
		if lost[job.lease.ID()] {
			k.lose(job, "the server ended the lease")
		}
	}
}

func (k *keeper) lose(job *heldJob, reason string) {
	w := k.w
	if job.stage == stageEnded || job.isLost {
		return
	}
	job.isLost, job.expiresAt = true, w.now()
	if job.stage == stageWaiting {
		w.end(job, released)
		return
	}
	cause := fmt.Errorf("%w: %s", ErrLeaseLost, reason)
	if job.call != nil {
		job.call.interrupt(cause)
	}
	w.counts.Lost++
	w.reporter.tell(Event{Kind: EventLost, Err: cause, Reason: reason}.about(job))
}
