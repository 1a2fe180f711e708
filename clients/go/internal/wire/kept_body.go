package wire

import (
	"io"
	"net/http"
	"sync"
)

// keptBody stands in for the body of a two-way stream, which cannot be had again once net/http has
// closed it. It puts off a Close until it is known that the call will not be tried again.
type keptBody struct {
	inner io.ReadCloser

	mu                sync.Mutex
	isSpent, isClosed bool
}

// keepBody gives a nil keptBody for a request that has no need of one.
func keepBody(request *http.Request) (*http.Request, *keptBody) {
	if request.GetBody != nil || request.Body == nil || request.Body == http.NoBody {
		return request, nil
	}
	try, kept := *request, &keptBody{inner: request.Body}
	try.Body = kept
	return &try, kept
}

func (b *keptBody) Read(bytes []byte) (int, error) {
	b.mu.Lock()
	isClosed := b.isClosed
	b.isSpent = b.isSpent || !isClosed
	b.mu.Unlock()
	if isClosed {
		return 0, http.ErrBodyReadAfterClose
	}
	return b.inner.Read(bytes)
}

func (b *keptBody) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.isClosed = true
	if b.isSpent {
		return b.inner.Close()
	}
	return nil
}

// takeBack follows each try. It reports whether the body is wanted and fit for another.
func (b *keptBody) takeBack(isWanted bool) bool {
	if b == nil {
		return isWanted
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if isWanted && !b.isSpent {
		b.isClosed = true
		return true
	}
	b.isSpent = true
	if b.isClosed {
		b.inner.Close()
	}
	return false
}
