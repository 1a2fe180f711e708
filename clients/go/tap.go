package sublet

import (
	"sync"
	"time"
)

const (
	// Before a stream is closed: how long it must be quiet, and how long that is waited for.
	quietFor    = 50 * time.Millisecond
	maxQuieting = time.Second
	// closingTime is for a stream's end to reach the server. Through a proxy, a verdict or the next
	// stream could overtake that, and have it refilled.
	closingTime = 100 * time.Millisecond
	// A stream that has room and has been sent nothing for this long is unlikely to have a lease on its way.
	idleAfter = time.Second
)

// tap opens, closes and resizes a worker's stream, one change at a time, on the goroutine of Run. A lease
// that is on its way when a stream closes is never seen, and has to expire. So verdicts are held back
// first, which stops the flow.
type tap struct {
	w *Worker
	// changed is signalled when the worker's state, isOn or resizeTo changes.
	changed sync.Cond
	isOn    bool
	// resizeTo is set from when a resize is found safe until it is over.
	resizeTo *windowSize
	// growth is a size that the stream should grow to as soon as it is full.
	growth      *windowSize
	resizesFrom time.Duration
	lastLeaseAt time.Duration
}

func (t *tap) init(w *Worker) {
	t.w, t.changed.L = w, &w.mu
}

// run returns when the worker is stopping and no more leases can arrive.
func (t *tap) run() {
	w := t.w
	w.mu.Lock()
	for t.isOn || w.state != StateStopping {
		switch isRunning := w.state == StateRunning; {
		case t.isOn && !isRunning:
			t.turnOff()
		case !t.isOn && isRunning:
			t.isOn = true
			w.intake.open()
		case t.resizeTo != nil:
			t.resize(*t.resizeTo)
			t.resizeTo, t.growth = nil, nil
		default:
			t.changed.Wait()
		}
	}
	w.mu.Unlock()
	w.intake.streams.Wait()
}

// want does nothing unless the change is safe now, so the caller asks again and again.
func (t *tap) want(size windowSize) {
	in := &t.w.intake
	t.growth = nil
	if size.maxMessages > in.size.maxMessages {
		t.growth = &size
	}
	switch {
	case !t.isOn || t.w.state != StateRunning || t.resizeTo != nil || size == in.size:
	case in.size.maxMessages == 0 || (t.w.now() >= t.resizesFrom && t.isSafe(size)):
		t.resizeTo = &size
		t.changed.Broadcast()
	}
}

func (t *tap) leasesArrived(now time.Duration) {
	t.lastLeaseAt = now
	if t.growth != nil {
		t.want(*t.growth)
	}
}

// isSafe reports whether no lease can be on its way. Only a size of 0 cannot wait for that.
// A stream that is not full has no need to grow.
func (t *tap) isSafe(size windowSize) bool {
	in := &t.w.intake
	if !in.isConnected || in.isAsking {
		return false
	}
	if size.maxMessages == 0 || t.w.held.countLive() >= in.size.maxMessages {
		return true
	}
	return size.maxMessages < in.size.maxMessages && t.w.now()-t.lastLeaseAt >= idleAfter
}

func (t *tap) turnOff() {
	w := t.w
	t.quieten()
	wasOpen := w.intake.isOpen()
	w.intake.close(false)
	w.releaseWaiting()
	if wasOpen {
		w.pass(closingTime)
	}
	w.outbox.hold(false)
	t.isOn, t.resizeTo = false, nil
	t.changed.Broadcast()
}

// resize takes a new stream, or none for a size of 0, since a stream's size is fixed.
func (t *tap) resize(size windowSize) {
	w, in := t.w, &t.w.intake
	if in.size.maxMessages > 0 {
		t.quieten()
		defer w.outbox.hold(false)
		if w.state != StateRunning || !t.isSafe(size) {
			t.resizesFrom = w.now() + idleAfter
			return
		}
		if size.maxMessages < in.size.maxMessages && w.places.taken >= w.settings.Concurrency {
			w.releaseWaiting()
		}
		in.close(size.maxMessages > 0)
		w.pass(closingTime)
	}
	in.size = size
	if w.state == StateRunning {
		in.open()
	}
}

// quieten holds verdicts back, and waits until leases have stopped coming.
func (t *tap) quieten() {
	w := t.w
	w.outbox.hold(true)
	startedAt := w.now()
	for busyAt := startedAt; w.intake.isOpen(); w.pass(minTick) {
		now := w.now()
		busyAt = max(busyAt, t.lastLeaseAt)
		if w.outbox.requestsOut > 0 || w.intake.isAsking {
			busyAt = now
		}
		if now-busyAt > quietFor || now-startedAt > maxQuieting {
			return
		}
	}
}
