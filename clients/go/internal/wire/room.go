package wire

import (
	"container/list"
	"context"
	"sync"
)

// room keeps the calls on one connection within the peer's limit on streams. The others wait their turn.
// Left to itself, net/http would make a connection for each of them.
type room struct {
	mu           sync.Mutex
	limit, taken int
	// waiting has a channel for each call, which is closed when the call has been counted in taken.
	waiting list.List
}

// enter must be followed by leave, unless it fails.
func (r *room) enter(ctx context.Context) (hasWaited bool, err error) {
	r.mu.Lock()
	if r.taken < r.limit {
		r.taken++
		r.mu.Unlock()
		return false, nil
	}
	turn := make(chan struct{})
	place := r.waiting.PushBack(turn)
	r.mu.Unlock()
	select {
	case <-turn:
		return true, nil
	case <-ctx.Done():
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	select {
	case <-turn:
		return true, nil
	default:
		r.waiting.Remove(place)
		return true, ctx.Err()
	}
}

func (r *room) leave() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.taken--
	r.letIn()
}

func (r *room) setLimit(limit int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.limit = limit
	r.letIn()
}

func (r *room) letIn() {
	for r.taken < r.limit && r.waiting.Len() > 0 {
		r.taken++
		close(r.waiting.Remove(r.waiting.Front()).(chan struct{}))
	}
}
