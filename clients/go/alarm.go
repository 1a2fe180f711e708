package sublet

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"
)

// An alarm calls ring with the lock held, which its methods need too. It can ring once more after
// it was cleared, so ring must check for itself that it has something to do.
type alarm struct {
	lock  sync.Locker
	ring  func()
	timer *time.Timer
	isSet bool
}

// set does nothing if the alarm is set already.
func (a *alarm) set(after time.Duration) {
	if a.isSet {
		return
	}
	a.isSet = true
	if a.timer != nil {
		a.timer.Reset(after)
		return
	}
	a.timer = time.AfterFunc(after, func() {
		a.lock.Lock()
		defer a.lock.Unlock()
		a.isSet = false
		a.ring()
	})
}

func (a *alarm) clear() {
	if a.isSet {
		a.isSet = false
		a.timer.Stop()
	}
}

// sleep ends early if ctx does.
func sleep(ctx context.Context, duration time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(duration):
	}
}

// retryDelay is the wait after the given failure, counted from 1. Jitter keeps workers from all coming back at once.
func retryDelay(failures int) time.Duration {
	most := min(3*time.Second, 100*time.Millisecond<<min(failures-1, 5))
	return most/2 + rand.N(most/2)
}
