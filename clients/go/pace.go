package sublet

import "time"

const (
	// paceBurst is what the server allows itself.
	paceBurst = 125 * time.Millisecond
	// paceCatchUp is a little over the limit, so that a heap of leases shrinks while more arrive.
	paceCatchUp     = 1.05
	maxPaceInterval = 24 * time.Hour
)

// pace spaces starts by the queue's rateLimit. The server spaces leases, but they reach a worker in a
// heap after its network or its process has stood still.
type pace struct {
	// interval is 0 for no limit.
	interval time.Duration
	// paidAt is when the starts so far will have been paid for.
	paidAt time.Duration
}

func (p *pace) setRate(perSecond float64, now time.Duration) {
	var interval time.Duration
	if perSecond > 0 {
		interval = time.Duration(min(float64(time.Second)/(perSecond*paceCatchUp), float64(maxPaceInterval)))
	}
	if interval != p.interval {
		p.interval, p.paidAt = interval, min(p.paidAt, now+interval)
	}
}

// wait is how long it is until a start is allowed, or at most 0 if one is now.
func (p *pace) wait(now time.Duration) time.Duration {
	return p.paidAt - paceBurst - now
}

func (p *pace) count(now time.Duration) {
	p.paidAt = max(p.paidAt, now) + p.interval
}
