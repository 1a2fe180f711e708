package wire

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"

	"sublet.example/sublet/subletv1"
)

const (
	// AnswerPatience is over the longest that the server takes to settle: a move of the partition, then a commit.
	AnswerPatience = 20 * time.Second
	// A stream that owes an answer and is silent is asked for a sign of life, and then given up.
	probeAfter    = 500 * time.Millisecond
	settleSilence = 2500 * time.Millisecond
)

// SettleStream is one Settle stream, with the requests that are out on it.
type SettleStream struct {
	ctx      context.Context
	end      context.CancelFunc
	tasks    *sync.WaitGroup
	isProven atomic.Bool

	// writing guards stream, which is nil until the call has been made.
	writing sync.Mutex
	stream  *connect.BidiStreamForClientSimple[subletv1.SettleRequest, subletv1.SettleResponse]

	mu         sync.Mutex
	waiters    map[uint64]waiter
	lastID     uint64
	quietBeats int
	isProbing  bool
	isRetired  bool
}

type waiter struct {
	sentAt time.Time
	answer chan *subletv1.SettleResponse
}

// OpenSettleStream returns at once. The stream's goroutines count in tasks, and end with ctx at the latest.
func OpenSettleStream(ctx context.Context, dispatch subletv1.DispatchServiceClient, tasks *sync.WaitGroup) *SettleStream {
	s := &SettleStream{tasks: tasks, waiters: map[uint64]waiter{}}
	s.ctx, s.end = context.WithCancel(ctx)
	s.writing.Lock()
	tasks.Go(func() { s.read(dispatch) })
	s.probe()
	tasks.Go(s.watch)
	return s
}

// IsProven reports whether the stream has ever answered. A proxy that holds back two-way streams
// never does, so nothing should be trusted to a stream before that.
func (s *SettleStream) IsProven() bool { return s.isProven.Load() }

// HasEnded reports whether the stream has failed, or been ended.
func (s *SettleStream) HasEnded() bool { return s.ctx.Err() != nil }

// Retire ends the stream once the requests that are out have their answers, or have waited too long.
// A nack that had to be sent again would be refused, although it had counted.
func (s *SettleStream) Retire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.isRetired = true
	if len(s.waiters) == 0 || !s.IsProven() {
		s.end()
	}
}

// Send sets the request's id, and waits for its answer. It gives nil if the stream ends first.
func (s *SettleStream) Send(request *subletv1.SettleRequest) *subletv1.SettleResponse {
	answer := make(chan *subletv1.SettleResponse, 1)
	s.mu.Lock()
	if len(s.waiters) == 0 {
		s.quietBeats = 0
	}
	s.lastID++
	request.RequestId = s.lastID
	s.waiters[s.lastID] = waiter{time.Now(), answer}
	s.mu.Unlock()

	s.writing.Lock()
	if s.stream == nil || s.stream.Send(request) != nil {
		s.end()
	}
	s.writing.Unlock()
	select {
	case response := <-answer:
		return response
	case <-s.ctx.Done():
	}
	// The last answer comes just before the end.
	select {
	case response := <-answer:
		return response
	default:
		return nil
	}
}

// read starts with the lock on writing held.
func (s *SettleStream) read(dispatch subletv1.DispatchServiceClient) {
	defer s.end()
	stream, err := dispatch.Settle(s.ctx)
	if err == nil {
		s.stream = stream
	}
	s.writing.Unlock()
	if err != nil {
		return
	}
	for response, err := stream.Receive(); err == nil; response, err = stream.Receive() {
		s.isProven.Store(true)
		s.mu.Lock()
		s.quietBeats = 0
		if waiter, ok := s.waiters[response.RequestId]; ok {
			delete(s.waiters, response.RequestId)
			waiter.answer <- response
		}
		if s.isRetired && len(s.waiters) == 0 {
			s.end()
		}
		s.mu.Unlock()
	}
	s.end()
	// This also frees a Send that is blocked. Neither can fail in a way that matters now.
	_ = stream.CloseRequest()
	_ = stream.CloseResponse()
}

func (s *SettleStream) watch() {
	beats := time.NewTicker(Beat)
	defer beats.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-beats.C:
			s.checkPatience()
		}
	}
}

func (s *SettleStream) checkPatience() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.waiters) == 0 {
		return
	}
	// The first beat may have come at once.
	lasted := time.Duration(s.quietBeats) * Beat
	s.quietBeats++
	for _, waiter := range s.waiters {
		if lasted >= settleSilence || time.Since(waiter.sentAt) > AnswerPatience {
			s.end()
			return
		}
	}
	if lasted >= probeAfter && !s.isProbing {
		s.probe()
	}
}

// probe sends an id that fails alone and at once, since an empty request would be refused.
func (s *SettleStream) probe() {
	s.isProbing = true
	s.tasks.Go(func() {
		extend := &subletv1.ExtendRequest{LeaseIds: []string{""}}
		s.Send(&subletv1.SettleRequest{Settlement: &subletv1.SettleRequest_Extend{Extend: extend}})
		s.mu.Lock()
		defer s.mu.Unlock()
		s.isProbing = false
	})
}
