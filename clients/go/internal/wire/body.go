package wire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"connectrpc.com/connect"
)

// body is a response's body that says when its call is over. It closes itself when the call is
// cancelled, which net/http does not notice while it waits for more of a two-way stream's request.
type body struct {
	ctx      context.Context
	response *http.Response
	inner    io.Reader
	close    func() error
	unwatch  func() bool
	// ended is what Read gives once the answer is over.
	ended error
}

func newBody(ctx context.Context, response *http.Response, over func()) *body {
	inner := response.Body
	closeOnce := sync.OnceValue(func() error {
		defer over()
		return inner.Close()
	})
	return &body{ctx, response, inner, closeOnce, context.AfterFunc(ctx, func() { _ = closeOnce() }), nil}
}

// Read ends the call with its answer, so that a stream that nobody closes keeps no room.
func (b *body) Read(bytes []byte) (int, error) {
	if b.ended != nil {
		return 0, b.ended
	}
	count, err := b.inner.Read(bytes)
	if err != nil {
		b.ended = b.explain(err)
		_ = b.Close()
	}
	return count, b.ended
}

// explain gives a code to an answer that is cut short, which Connect would call an invalid argument.
func (b *body) explain(err error) error {
	if err == io.EOF && b.lacksStatus() {
		err = errors.New("it ended with no status")
	}
	if err == io.EOF || b.ctx.Err() != nil {
		return err
	}
	// The server has the deadline too, and can act on it first.
	if deadline, ok := b.ctx.Deadline(); ok && !time.Now().Before(deadline) {
		return context.DeadlineExceeded
	}
	// Not wrapped, because Connect takes an io.EOF for the end of a stream.
	return connect.NewError(connect.CodeUnavailable, fmt.Errorf("the answer was cut off: %v", err))
}

func (b *body) lacksStatus() bool {
	const status = "Grpc-Status"
	return b.response.ProtoMajor == 2 && b.response.Trailer.Get(status) == "" && b.response.Header.Get(status) == ""
}

func (b *body) Close() error {
	b.unwatch()
	return b.close()
}
