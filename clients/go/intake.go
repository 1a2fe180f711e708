package sublet

import (
	"context"
	"errors"
	"sync"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/durationpb"

	"sublet.example/sublet/internal/wire"
	"sublet.example/sublet/subletv1"
)

const (
	// A stream that lasts this long clears the count of failures.
	steadyAfter = 5 * time.Second
	// These keep the held ids of a request within the server's limits. Any more just do not count against the stream.
	maxHeldIDs     = 100_000
	maxHeldIDBytes = 6 << 20
)

// intake keeps one Pull stream open, through any number of reconnections, until it is closed.
type intake struct {
	w *Worker
	// fallback is nil if the HTTP version was chosen.
	preferred, fallback *wire.Endpoint
	streams             sync.WaitGroup

	// endpoint is the one that answered last.
	endpoint *wire.Endpoint
	size     windowSize
	// lease is 0 for the queue's own.
	lease time.Duration
	// cancel is set while it is open.
	cancel      context.CancelFunc
	isConnected bool
	// isAsking is set while a new stream waits for its first answer, which leases may follow at once.
	isAsking        bool
	hasBeenAnswered bool
}

func (in *intake) init(w *Worker) {
	s := &w.settings
	in.w, in.size, in.lease = w, s.full, s.Lease
	in.preferred = wire.NewEndpoint(s.wire)
	in.endpoint = in.preferred
	if s.Connection.HTTPVersion == "" {
		config := s.wire
		config.HTTP1 = true
		in.fallback = wire.NewEndpoint(config)
	}
}

func (in *intake) isOpen() bool {
	return in.isConnected || in.isAsking
}

func (in *intake) open() {
	if in.cancel != nil || in.size.maxMessages == 0 {
		return
	}
	ctx, cancel := context.WithCancel(in.w.life)
	in.cancel, in.isAsking = cancel, true
	in.streams.Go(func() { in.run(ctx) })
}

// close ends the stream. With isBrief another follows soon, and the worker counts as connected meanwhile.
func (in *intake) close(isBrief bool) {
	if in.cancel != nil {
		in.cancel()
	}
	in.cancel, in.isAsking, in.isConnected = nil, false, in.isConnected && isBrief
}

func (in *intake) disconnect() {
	in.preferred.Close()
	if in.fallback != nil {
		in.fallback.Close()
	}
}

func (in *intake) run(ctx context.Context) {
	for failures := 0; ctx.Err() == nil; {
		startedAt := time.Now()
		wasAnswered, err := in.pull(ctx, in.preferred)
		if in.fallback != nil && errors.Is(err, wire.ErrNoHTTP2) {
			wasAnswered, err = in.pull(ctx, in.fallback)
		}
		if wasAnswered && time.Since(startedAt) > steadyAfter {
			failures = 0
		}
		failures++
		retryIn := retryDelay(failures)
		if !in.ended(ctx, Event{Kind: EventDisconnected, Err: err, Reason: reasonOf(err), RetryIn: retryIn}, wasAnswered) {
			return
		}
		sleep(ctx, retryIn)
	}
}

// ended takes the end of a stream, and reports whether to try another.
func (in *intake) ended(ctx context.Context, event Event, wasAnswered bool) bool {
	w, err := in.w, event.Err
	isRefusal, isFromServer := wire.IsRefusal(err), wire.IsFromServer(err)
	w.mu.Lock()
	defer w.mu.Unlock()
	if ctx.Err() != nil {
		return false
	}
	in.isConnected, in.isAsking = false, false
	if !wasAnswered && isRefusal {
		// The one limit that can change under a running worker is the queue's maxLease. The queue's own lease fits that.
		if connect.CodeOf(err) != connect.CodeInvalidArgument || !in.hasBeenAnswered || in.lease == 0 {
			w.refused(err)
			return false
		}
		in.lease = 0
	}
	// Behind a balancer, one proxy may be in trouble and the others not.
	if !wasAnswered && !isFromServer {
		in.preferred.Renew()
	}
	w.reporter.tell(event)
	return true
}

// ask gives the request for a new stream, or nil if ctx has ended.
func (in *intake) ask(ctx context.Context) *subletv1.PullRequest {
	w := in.w
	w.mu.Lock()
	defer w.mu.Unlock()
	if ctx.Err() != nil {
		return nil
	}
	in.isAsking = true
	request := &subletv1.PullRequest{
		Queue:       w.settings.Queue,
		WorkerId:    w.settings.WorkerID,
		MaxMessages: int32(in.size.maxMessages),
		Prefetch:    int32(in.size.prefetch),
		MaxBytes:    w.settings.MaxBytes,
		AcceptRuns:  true,
	}
	if in.lease > 0 {
		request.LeaseDuration = durationpb.New(in.lease)
	}
	bytes := 0
	for _, job := range w.held {
		if !job.isLost && len(request.HeldLeaseIds) < maxHeldIDs && bytes < maxHeldIDBytes {
			id := job.lease.ID()
			request.HeldLeaseIds, bytes = append(request.HeldLeaseIds, id), bytes+len(id)
		}
	}
	return request
}

func (in *intake) answered(endpoint *wire.Endpoint) {
	w := in.w
	isOnlyResized := in.isConnected && endpoint == in.endpoint
	in.endpoint, in.isConnected, in.isAsking, in.hasBeenAnswered = endpoint, true, false, true
	if !isOnlyResized {
		w.channel.reconnected()
		w.reporter.tell(Event{Kind: EventConnected})
	}
}
