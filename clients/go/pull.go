package sublet

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"

	"sublet.example/sublet/internal/lease"
	"sublet.example/sublet/internal/wire"
)

// pull reads one stream until it ends, which is always with an error. open ends when the intake is closed.
func (in *intake) pull(open context.Context, endpoint *wire.Endpoint) (wasAnswered bool, err error) {
	request := in.ask(open)
	if request == nil {
		return false, open.Err()
	}
	w := in.w
	ctx, cancel := context.WithCancelCause(open)
	defer cancel(nil)
	var quietBeats atomic.Int64
	// Behind a proxy, a stream can die while its connection answers pings.
	in.streams.Go(func() {
		silence := w.settings.wire.Silence
		for sleep(ctx, wire.Beat); ctx.Err() == nil; sleep(ctx, wire.Beat) {
			// The first beat may have come at once.
			if time.Duration(quietBeats.Add(1)-1)*wire.Beat >= silence {
				endpoint.Renew()
				cancel(connect.NewError(connect.CodeUnavailable, wire.SilenceError(silence)))
			}
		}
	})

	stream, err := endpoint.Dispatch.Pull(ctx, request)
	if err != nil {
		return false, cmp.Or(context.Cause(ctx), err)
	}
	defer func() {
		cancel(nil) // Or else Close would wait for the stream's end.
		stream.Close()
	}()
	var leases []lease.Lease
	for stream.Receive() {
		quietBeats.Store(0)
		response := stream.Msg()
		if leases, err = lease.AppendAll(leases[:0], response); err != nil {
			return wasAnswered, connect.NewError(connect.CodeInternal, err)
		}
		jobs := jobsFor(leases)
		clear(leases)

		w.mu.Lock()
		isOpen := open.Err() == nil
		if isOpen && !wasAnswered {
			wasAnswered = true
			// Each stream starts with no rate limit, and is told if there is one.
			response.RateLimit = cmp.Or(response.RateLimit, new(float64))
			in.answered(endpoint)
		}
		w.receive(response, jobs, isOpen)
		w.mu.Unlock()
	}
	ended := connect.NewError(connect.CodeUnavailable, errors.New("the server ended the stream"))
	return wasAnswered, cmp.Or[error](context.Cause(ctx), stream.Err(), ended)
}
