package sublet

import "time"

// behindStuck is how long a lease may wait for a place that a stuck handler has.
const behindStuck = 250 * time.Millisecond

// windowSize is what a stream asks for.
type windowSize struct {
	maxMessages, prefetch int
}

// load is one look at a worker's jobs.
type load struct {
	running, stuck int
	// starts is how often a place has been taken, since the start.
	starts int64
	// These are of the lease that has waited longest. oldestLease is 0 if none waits.
	oldestWait, oldestLease time.Duration
}

// window says how many leases a worker should ask for. Usually that is its places and its prefetch. Once a
// lease has had to wait too long for a place, the window is lean: only the places that are not stuck.
// It stays so until jobs are quick again.
type window struct {
	settings *settings
	isLean   bool
	patience time.Duration
	// The sample from which quick jobs are counted.
	sampledAt     time.Duration
	sampledStarts int64
}

// wanted shrinks only for a reason, since each change takes a new stream.
func (w *window) wanted(current windowSize, seen load, now time.Duration) windowSize {
	s := w.settings
	lean := windowSize{maxMessages: (s.Concurrency - seen.stuck) * s.BatchSize}
	isAnyWaiting := seen.oldestLease > 0
	if isAnyWaiting {
		w.patience = min(s.prefetchWait, seen.oldestLease/3)
	}
	patience := w.patience
	if seen.stuck > 0 {
		patience = min(patience, behindStuck)
	}
	if seen.stuck == s.Concurrency || (seen.running == s.Concurrency && isAnyWaiting && seen.oldestWait >= patience) {
		w.isLean, w.sampledAt, w.sampledStarts = true, now, seen.starts
		if lean.maxMessages < current.maxMessages {
			return lean
		}
		return current
	}
	if w.isLean && seen.stuck == 0 && w.areJobsQuick(seen.starts, now) {
		w.isLean = false
	}
	most := s.full
	if w.isLean {
		most = lean
	}
	if most.maxMessages > current.maxMessages {
		return most
	}
	return current
}

// areJobsQuick reports whether every place has been taken twice in the time that a lease may wait.
func (w *window) areJobsQuick(starts int64, now time.Duration) bool {
	if starts-w.sampledStarts >= 2*int64(w.settings.Concurrency) {
		return true
	}
	if now-w.sampledAt >= min(w.settings.prefetchWait, w.patience) {
		w.sampledAt, w.sampledStarts = now, starts
	}
	return false
}
