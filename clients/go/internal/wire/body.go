package wire

import (
	"context"
	"io"
	"sync"
)

// body is a response's body that says when its call is over. It closes itself when the call is
// cancelled, which net/http does not notice while it waits for more of a two-way stream's request.
type body struct {
	io.Reader
	close   func() error
	unwatch func() bool
}

func newBody(ctx context.Context, inner io.ReadCloser, over func()) *body {
	closeOnce := sync.OnceValue(func() error {
		defer over()
		return inner.Close()
	})
	return &body{inner, closeOnce, context.AfterFunc(ctx, func() { _ = closeOnce() })}
}

func (b *body) Close() error {
	b.unwatch()
	return b.close()
}
