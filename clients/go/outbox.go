package sublet

import (
	"slices"
	"time"

	"sublet.example/sublet/internal/wire"
	"sublet.example/sublet/subletv1"
)

const (
	// settlePatience is how long a verdict is tried before it is reported as unsettled.
	settlePatience = time.Minute
	// maxRequestsOut leaves room for extensions on a connection that they share.
	maxRequestsOut = wire.RoomForExtensions / 2
	// maxRequestLeases keeps a request under the server's 8 MiB, even with the longest ids.
	maxRequestLeases = 10_000
	// linger is the longest that a verdict waits for others to share its request.
	linger = time.Millisecond
	// Verdicts linger for the last jobs at hand, if they outnumber those by this much.
	stragglerShare = 8
)

// A parcel is the jobs that share a verdict, and so a request.
type parcel struct {
	verdict  Verdict
	jobs     []*heldJob
	since    time.Duration
	failures int
	// A span that fails says nothing of its leases, so their acks are sent again with an id for each.
	avoidsSpans bool
}

// outbox gathers verdicts, and sends them until the server has answered for each. Every job is settled exactly once.
type outbox struct {
	w *Worker
	// queue has the parcels that wait to be sent, oldest first.
	queue []*parcel
	// open has those of them that take more jobs. acks spares most jobs a look into it.
	open map[Verdict]*parcel
	acks *parcel
	// gathered counts the verdicts since the last flush. It is worth a request once it reaches enough.
	gathered, enough int
	linger           alarm
	isHeld           bool
	requestsOut      int
	// lastErr is why the latest request failed as a whole, if it did.
	lastErr error
}

func (o *outbox) init(w *Worker) {
	o.w, o.open = w, map[Verdict]*parcel{}
	o.enough = max(1, w.settings.full.maxMessages/2)
	o.linger = alarm{lock: &w.mu, ring: o.flush}
}

func (o *outbox) add(job *heldJob, result *outcome) {
	p := o.acks
	if result != acked {
		p = o.open[result.verdict]
	}
	if p == nil || len(p.jobs) == maxRequestLeases {
		p = &parcel{verdict: result.verdict, since: o.w.now()}
		o.queue = append(o.queue, p)
		if result == acked {
			o.acks = p
		} else {
			o.open[p.verdict] = p
		}
	}
	p.jobs = append(p.jobs, job)
	o.gathered++
	o.linger.set(linger)
}

// offer sends the verdicts so far, if waiting for more would leave places idle. A runner calls it when jobs have ended.
func (o *outbox) offer() {
	waiting, running := len(o.w.line.waiting()), o.w.places.taken
	// Each request brings a response of its own size, so one for a few stragglers would go round for ever.
	if left := waiting + running; left > 0 && left < o.gathered/stragglerShare {
		return
	}
	if o.gathered >= o.enough || (waiting == 0 && o.requestsOut == 0) {
		o.flush()
	}
}

// hold stops and starts the sending. While nothing is sent, no credit comes free.
func (o *outbox) hold(isHeld bool) {
	o.isHeld = isHeld
	o.flush()
}

func (o *outbox) flush() {
	for !o.isHeld && len(o.queue) > 0 && o.requestsOut < maxRequestsOut {
		p := o.queue[0]
		o.queue[0], o.queue = nil, o.queue[1:]
		if p == o.acks {
			o.acks = nil
		} else if p == o.open[p.verdict] {
			delete(o.open, p.verdict)
		}
		// With the server away, a long queue of parcels could otherwise take hours to fail, a few at a time.
		if o.lastErr != nil && o.w.now()-p.since >= settlePatience {
			for _, job := range p.jobs {
				o.w.settled(job, p.verdict.Verb, reasonOf(o.lastErr))
			}
			continue
		}
		o.requestsOut++
		o.w.tasks.Go(func() { o.send(p) })
	}
	if len(o.queue) == 0 {
		o.gathered = 0
		o.linger.clear()
	}
}

func (o *outbox) send(p *parcel) {
	w := o.w
	request, ids := p.request(w.settings.WaitForCommit)
	failures, err := w.channel.send(request, answerPatience)
	isPatient := w.now()-p.since < settlePatience
	var callFailure string
	if err != nil {
		isPatient, callFailure = isPatient && !wire.IsRefusal(err), reasonOf(err)
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	o.requestsOut--
	o.lastErr = err
	var again, unanswered []*heldJob
	for _, sent := range ids {
		failure := failures[sent.id]
		switch {
		case failure != nil && len(sent.jobs) > 1:
			unanswered = append(unanswered, sent.jobs...)
		case isPatient && (err != nil || isRetriable(failure)):
			again = append(again, sent.jobs...)
		case failure != nil:
			w.settled(sent.jobs[0], p.verdict.Verb, reasonOfFailure(failure))
		default:
			for _, job := range sent.jobs {
				w.settled(job, p.verdict.Verb, callFailure)
			}
		}
	}
	if len(unanswered) > 0 {
		o.queue = append(o.queue, &parcel{p.verdict, unanswered, p.since, p.failures, true})
	}
	if len(again) > 0 {
		w.tasks.Go(func() { o.retry(&parcel{p.verdict, again, p.since, p.failures + 1, p.avoidsSpans}) })
	}
	if o.linger.isSet {
		o.offer()
	} else {
		o.flush()
	}
}

func (o *outbox) retry(p *parcel) {
	time.Sleep(retryDelay(p.failures))
	o.w.mu.Lock()
	defer o.w.mu.Unlock()
	o.queue = slices.Insert(o.queue, 0, p)
	o.flush()
}

func isRetriable(failure *subletv1.LeaseFailure) bool {
	reason := failure.GetReason()
	return reason == subletv1.LeaseFailureReason_LEASE_FAILURE_REASON_UNAVAILABLE ||
		reason == subletv1.LeaseFailureReason_LEASE_FAILURE_REASON_NOT_COMMITTED
}

// reasonOfFailure is never empty.
func reasonOfFailure(failure *subletv1.LeaseFailure) string {
	if failure.Message == "" {
		return failure.Reason.String()
	}
	return failure.Message
}
