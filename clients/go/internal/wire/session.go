package wire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"
)

const (
	// After this long with no word, a connection must show a sign of life before it gets another call.
	trustedFor    = time.Second
	checkPatience = 1500 * time.Millisecond
)

// ErrNoHTTP2 means that something is listening, but does not speak HTTP/2, as with many proxies.
var ErrNoHTTP2 = errors.New("the other side did not answer in HTTP/2")

var errNotSent = errors.New("the call has not been sent, and needs another connection")

// A session is one HTTP/2 connection, with more only for calls beyond the peer's limit on streams, or
// a pool of HTTP/1.1 connections. It takes calls until it is retired, and ends with the last of them.
type session struct {
	config    Config
	transport *http.Transport
	// life ends with the session, and closes its connections.
	life context.Context
	end  context.CancelFunc

	mu               sync.Mutex
	calls            int
	isRetired        bool
	hasProtocolError bool
	// isOpen is set once the peer has spoken HTTP/2.
	isOpen  bool
	heardAt time.Time
	// failure is why a connection ended.
	failure error
	// checked is set while calls wait for a sign of life, and is closed when they need wait no more.
	checked chan struct{}
}

func newSession(config Config) *session {
	s := &session{config: config}
	s.life, s.end = context.WithCancel(context.Background())
	s.transport = s.newTransport()
	return s
}

func (s *session) takesCalls() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.isRetired
}

func (s *session) roundTrip(request *http.Request) (*http.Response, error) {
	ctx := request.Context()
	if err := s.admit(ctx); err != nil {
		return nil, err
	}
	if rewind := request.GetBody; rewind != nil && !s.config.HTTP1 {
		// net/http repeats a call that the peer has refused unread. It would also do so after a protocol
		// error, when the call may have been carried out.
		request.GetBody = func() (io.ReadCloser, error) {
			s.mu.Lock()
			defer s.mu.Unlock()
			if s.hasProtocolError {
				return nil, errors.New("the stream was reset")
			}
			return rewind()
		}
	}
	response, err := s.transport.RoundTrip(request)
	if err != nil {
		err = s.explain(ctx, err)
		s.leave()
		return nil, err
	}
	response.Body = newBody(ctx, response.Body, s.leave)
	return response, nil
}

// admit counts a call, once the connection can be trusted with it. The first call makes the connection,
// and the others wait for that, so that they share it.
func (s *session) admit(ctx context.Context) error {
	s.mu.Lock()
	s.calls++
	if !s.isRetired && !s.config.HTTP1 && s.checked == nil && time.Since(s.heardAt) >= trustedFor {
		s.checked = make(chan struct{})
		if !s.isOpen {
			s.mu.Unlock()
			return nil
		}
		go s.check(s.checked)
	}
	checked := s.checked
	s.mu.Unlock()
	if checked != nil {
		select {
		case <-checked:
		case <-ctx.Done():
		}
	}

	s.mu.Lock()
	err := ctx.Err()
	if err == nil && s.isRetired {
		err = errNotSent
		if !s.isOpen && s.failure != nil {
			err = s.failure
		}
	}
	s.mu.Unlock()
	if err != nil {
		s.leave()
	}
	return err
}

// check stands in for a ping, which net/http cannot be asked to send. Any answer will do.
func (s *session) check(checked <-chan struct{}) {
	ctx, cancel := context.WithTimeout(s.life, checkPatience)
	defer cancel()
	request := &http.Request{Method: http.MethodHead, URL: s.config.URL.JoinPath("healthz"), Header: http.Header{}}
	if response, err := s.transport.RoundTrip(request.WithContext(ctx)); err == nil {
		response.Body.Close()
	}
	select {
	case <-checked:
	default:
		s.retire()
	}
}

// explain gives the best account of a call that got no answer, and retires a session that never opened.
func (s *session) explain(ctx context.Context, err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isOpen || s.config.HTTP1 {
		return err
	}
	if ctx.Err() == nil {
		if s.failure == nil {
			s.failure = noHTTP2(err)
		}
		err = s.failure
	}
	s.retireLocked()
	return err
}

func noHTTP2(cause error) error {
	// Not wrapped, because Connect takes an io.EOF for the end of a stream.
	return fmt.Errorf("%w (%v)", ErrNoHTTP2, cause)
}

func (s *session) leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls--
	if s.isRetired && s.calls == 0 {
		s.end()
	}
}

func (s *session) retire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.retireLocked()
}

func (s *session) retireLocked() {
	s.isRetired = true
	s.endCheck()
	if s.calls == 0 {
		s.end()
	}
}

func (s *session) endCheck() {
	if s.checked != nil {
		close(s.checked)
		s.checked = nil
	}
}

// heard notes that a connection has brought HTTP/2.
func (s *session) heard(found news) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hasProtocolError = s.hasProtocolError || found.isProtocolError
	if found.isGoAway || found.isProtocolError {
		s.isOpen = true
		s.retireLocked()
	}
	if s.isOpen {
		s.heardAt = time.Now()
		s.endCheck()
	}
}

// opened notes that a connection is ready for any number of calls.
func (s *session) opened() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.isOpen, s.heardAt = true, time.Now()
	s.endCheck()
}

// failed notes that a connection could not be made, or has ended.
func (s *session) failed(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure == nil {
		s.failure = err
	}
	s.retireLocked()
}
