package wire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// After this long with no word, a connection must show a sign of life before it gets another call.
	trustedFor    = time.Second
	checkPatience = 1500 * time.Millisecond
	// net/http counts a cancelled call, or a check, for a little longer than a room does. A call then tries
	// again at this pace, and gives the connection up if it stays full for longer than a check can last.
	fullRetry    = 5 * time.Millisecond
	fullPatience = 2 * checkPatience
	// A connection that is being made outlasts its callers for this long. An extension can have only 1 s,
	// and would otherwise start a slow connection afresh each time.
	openingPatience = 3 * time.Second
)

// ErrNoHTTP2 means that the peer has answered in another protocol, as many proxies do. One that only
// closes the connection has shown nothing: a balancer does that while its server is away.
var ErrNoHTTP2 = errors.New("the other side did not answer in HTTP/2")

var (
	errNotSent = errors.New("the call has not been sent, and needs another connection")
	errNoTurn  = errors.New("the connection was retired while the call waited for room")
)

// A session is one HTTP/2 connection, or a pool of HTTP/1.1 connections. It takes calls until it is
// retired, and ends with the last of them.
type session struct {
	config    Config
	transport *http.Transport
	madeAt    time.Time
	hasDialed atomic.Bool
	room      room
	// onLimit is told the peer's limit on streams.
	onLimit func(int)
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

func newSession(config Config, onLimit func(int)) *session {
	s := &session{config: config, madeAt: time.Now(), onLimit: onLimit}
	// The first call makes the connection, and the others wait to learn its limit.
	s.room.limit = 1
	if config.HTTP1 {
		s.room.limit = maxHTTP1Conns
	}
	s.life, s.end = context.WithCancel(context.Background())
	s.transport = s.newTransport()
	return s
}

func (s *session) takesCalls() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.isRetired
}

// roundTrip leaves the request fit for another session if it gives errNotSent or errNoTurn.
func (s *session) roundTrip(request *http.Request) (*http.Response, error) {
	ctx := request.Context()
	hasWaited, err := s.room.enter(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.admit(ctx); err != nil {
		if hasWaited && errors.Is(err, errNotSent) {
			err = errNoTurn
		}
		return nil, err
	}
	response, err := s.send(request)
	if err != nil {
		err = s.explain(ctx, err)
		s.leave()
		return nil, err
	}
	response.Body = newBody(ctx, response, s.leave)
	return response, nil
}

// send tries again while net/http has no stream for the call.
func (s *session) send(request *http.Request) (*http.Response, error) {
	for waited := time.Duration(0); ; waited += fullRetry {
		try, kept := keepBody(s.guardRepeats(request))
		response, err := s.transport.RoundTrip(try)
		if !kept.takeBack(errors.Is(err, errFull)) {
			return response, err
		}
		if request.GetBody != nil {
			// net/http has closed the last.
			if request.Body, err = request.GetBody(); err != nil {
				return nil, err
			}
		}
		if waited >= fullPatience {
			s.retire()
		}
		if !s.takesCalls() {
			return nil, errNotSent
		}
		time.Sleep(fullRetry)
	}
}

// guardRepeats lets net/http repeat a call that the peer has refused unread. It would also do so after
// a protocol error, when the call may have been carried out.
func (s *session) guardRepeats(request *http.Request) *http.Request {
	if request.GetBody == nil || s.config.HTTP1 {
		return request
	}
	guarded := *request
	guarded.GetBody = func() (io.ReadCloser, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.hasProtocolError {
			return nil, errors.New("the stream was reset")
		}
		return request.GetBody()
	}
	return &guarded
}

// admit counts a call that has room, once the connection can be trusted with it. A check uses that room meanwhile.
func (s *session) admit(ctx context.Context) error {
	s.mu.Lock()
	s.calls++
	if s.isOpen && !s.isRetired && s.checked == nil && time.Since(s.heardAt) >= trustedFor {
		s.checked = make(chan struct{})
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
	// JoinPath would leave a URL that has no path without its first slash.
	health := *s.config.URL
	health.Path += "/healthz"
	request := &http.Request{Method: http.MethodHead, URL: &health, Header: http.Header{}}
	if response, err := s.send(request.WithContext(ctx)); err == nil {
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
			s.failure = s.endedEarly(err)
		}
		err = s.failure
	} else if time.Since(s.madeAt) < openingPatience {
		return err
	}
	s.retireLocked()
	return err
}

func (s *session) endedEarly(cause error) error {
	advice := ""
	if s.config.URL.Scheme == "http" {
		// A TLS port hangs up on a plain client, and does not say why.
		advice = ": if the server uses TLS, its URL should start with https://"
	}
	// Not wrapped, because Connect takes an io.EOF for the end of a stream.
	return fmt.Errorf("the connection ended before any answer in HTTP/2 (%v)%s", cause, advice)
}

func (s *session) leave() {
	s.room.leave()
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
	// Those that wait go on to find that out.
	s.room.setLimit(math.MaxInt)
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

// opened notes that the connection is ready for this many calls at once. The peer can change that later.
func (s *session) opened(limit int) {
	s.onLimit(limit)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.isOpen, s.heardAt = true, time.Now()
	s.endCheck()
	if !s.isRetired {
		s.room.setLimit(limit)
	}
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
