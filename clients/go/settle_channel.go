package sublet

import (
	"context"
	"time"

	"sublet.example/sublet/internal/wire"
	"sublet.example/sublet/subletv1"
)

const (
	answerPatience = wire.AnswerPatience
	// From one try at a stream to the next: if it never answered, and if it did.
	unarySpell   = time.Minute
	minStreamGap = time.Second
)

// settleChannel sends settlements on a Settle stream once one has been seen to work, and as unary
// calls otherwise. All its methods but send need the worker's lock.
type settleChannel struct {
	w      *Worker
	stream *wire.SettleStream
	// serial is that of the stream's connection.
	serial  int
	triedAt time.Duration
}

func (c *settleChannel) provenStream() *wire.SettleStream {
	if c.stream == nil || !c.stream.IsProven() || c.stream.HasEnded() {
		return nil
	}
	return c.stream
}

// reconnected tries a new stream, since the server may be another, unless one works on the current connection.
func (c *settleChannel) reconnected() {
	if c.provenStream() == nil || !c.w.intake.endpoint.CanStream() {
		c.drop()
	}
	c.tick(c.w.now())
}

func (c *settleChannel) drop() {
	if c.stream != nil {
		c.stream.Retire()
		c.stream = nil
	}
}

// tick opens a stream, if it is time to try one.
func (c *settleChannel) tick(now time.Duration) {
	endpoint := c.w.intake.endpoint
	if !endpoint.CanStream() {
		return
	}
	// A connection that takes no more calls is waiting to be closed.
	if c.stream != nil && !c.stream.HasEnded() && c.serial != endpoint.SettleSerial() {
		c.drop()
	}
	if c.stream != nil {
		gap := unarySpell
		if c.stream.IsProven() {
			gap = minStreamGap
		}
		if !c.stream.HasEnded() || now-c.triedAt < gap {
			return
		}
	}
	c.serial, c.triedAt = endpoint.SettleSerial(), now
	c.stream = wire.OpenSettleStream(c.w.life, endpoint.Dispatch, &c.w.tasks)
}

// send gives the failures by lease id. patience is for a unary call, which nothing else watches on its way through a proxy.
func (c *settleChannel) send(request *subletv1.SettleRequest, patience time.Duration) (map[string]*subletv1.LeaseFailure, error) {
	w := c.w
	w.mu.Lock()
	stream := c.provenStream()
	w.mu.Unlock()
	if stream != nil {
		// A stream fails as a whole, so only a call of its own shows whether this request is at fault.
		if response := stream.Send(request); response != nil {
			return failuresOf(response, nil)
		}
	}

	w.mu.Lock()
	dispatch := w.intake.endpoint.Dispatch
	w.mu.Unlock()
	ctx, cancel := context.WithTimeout(w.life, patience)
	defer cancel()
	switch {
	case request.GetAck() != nil:
		return failuresOf(dispatch.Ack(ctx, request.GetAck()))
	case request.GetNack() != nil:
		return failuresOf(dispatch.Nack(ctx, request.GetNack()))
	default:
		return failuresOf(dispatch.Extend(ctx, request.GetExtend()))
	}
}

type settleAnswer interface {
	GetFailures() []*subletv1.LeaseFailure
}

func failuresOf(answer settleAnswer, err error) (map[string]*subletv1.LeaseFailure, error) {
	if err != nil || len(answer.GetFailures()) == 0 {
		return nil, err
	}
	failures := map[string]*subletv1.LeaseFailure{}
	for _, failure := range answer.GetFailures() {
		failures[failure.LeaseId] = failure
	}
	return failures, nil
}
