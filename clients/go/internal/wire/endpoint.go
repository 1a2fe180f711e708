// Package wire carries calls to a Sublet server: it makes connections, notices those that die,
// and tells the server's answers from a proxy's.
package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"connectrpc.com/connect"

	"sublet.example/sublet/subletv1"
)

// maxTries bounds the connections that one call has its turn on before it has been sent.
// A peer that sends its callers away often can take several from one call among many.
const maxTries = 20

var errClosed = errors.New("the client is closed")

// Config says how to reach a server. It has been checked, and has no defaults.
type Config struct {
	// URL has no slash at its end.
	URL *url.URL
	// TLS is for an https URL.
	TLS *tls.Config
	// Token gives the bearer token for one call. It is nil if there is none.
	Token func(context.Context) (string, error)
	// Silence is how long a connection may hear nothing before it is closed.
	Silence time.Duration
	// HTTP1 chooses the Connect protocol over HTTP/1.1, in place of gRPC over HTTP/2.
	HTTP1 bool
}

// Endpoint has the generated clients for one server. One session takes the calls of each lane, while
// earlier sessions finish those that they have. It connects at the first call.
type Endpoint struct {
	Dispatch subletv1.DispatchServiceClient
	Admin    subletv1.AdminServiceClient

	config Config
	// streamLimit is the latest that the main lane has been told.
	streamLimit atomic.Int64

	mu       sync.Mutex
	current  [laneCount]*session
	sessions map[*session]struct{}
	made     [laneCount]int
	isClosed bool
}

// NewEndpoint makes no connection yet.
func NewEndpoint(config Config) *Endpoint {
	e := &Endpoint{config: config, sessions: map[*session]struct{}{}}
	e.streamLimit.Store(defaultStreamLimit)
	if config.HTTP1 {
		e.streamLimit.Store(maxHTTP1Conns)
	}
	options := []connect.ClientOption{
		connect.WithAcceptCompression("gzip", nil, nil),
		// Above any message that Kafka can hold.
		connect.WithReadMaxBytes(math.MaxInt32),
	}
	if !config.HTTP1 {
		options = append(options, connect.WithGRPC())
	}
	e.Dispatch = subletv1.NewDispatchServiceClient(e, config.URL.String(), options...)
	e.Admin = subletv1.NewAdminServiceClient(e, config.URL.String(), options...)
	return e
}

// CanStream reports whether two-way streams are possible.
func (e *Endpoint) CanStream() bool {
	return !e.config.HTTP1
}

// Do sends one request. It follows no redirect, uses no HTTP proxy, and repeats nothing that a server may have read.
func (e *Endpoint) Do(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	if err := e.authorize(request); err != nil {
		return nil, err
	}
	for tries := 0; tries < maxTries; {
		s, err := e.session(e.laneFor(request.URL.Path))
		if err != nil {
			return nil, err
		}
		response, err := s.roundTrip(request)
		if errors.Is(err, errNoTurn) {
			continue
		}
		if errors.Is(err, errNotSent) {
			time.Sleep(time.Duration(tries) * time.Millisecond)
			tries++
			continue
		}
		if err != nil {
			return nil, err
		}
		if err := errorOfStatus(response); err != nil {
			response.Body.Close()
			return nil, err
		}
		return response, nil
	}
	return nil, fmt.Errorf("%d connections in a row ended before they took the call", maxTries)
}

func (e *Endpoint) laneFor(path string) lane {
	return laneFor(path, int(e.streamLimit.Load()))
}

// SettleSerial tells the session that the next Settle stream will use from all others.
func (e *Endpoint) SettleSerial() int {
	l := e.laneFor(subletv1.DispatchServiceSettleProcedure)
	e.mu.Lock()
	defer e.mu.Unlock()
	number := e.made[l]
	if e.current[l] == nil || !e.current[l].takesCalls() {
		number++
	}
	return number*int(laneCount) + int(l)
}

// Renew gives the next call a new connection, which may reach another proxy or replica. Calls under way go on.
func (e *Endpoint) Renew() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, s := range e.current {
		if s != nil {
			s.retire()
		}
	}
}

// Close cuts every connection. Calls under way fail, and so do later ones.
func (e *Endpoint) Close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.isClosed = true
	for s := range e.sessions {
		s.retire()
		s.end()
	}
	clear(e.sessions)
}

func (e *Endpoint) session(l lane) (*session, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.isClosed {
		return nil, connect.NewError(connect.CodeCanceled, errClosed)
	}
	if e.current[l] == nil || !e.current[l].takesCalls() {
		for s := range e.sessions {
			if s.life.Err() != nil {
				delete(e.sessions, s)
			}
		}
		e.current[l] = newSession(e.config, func(limit int) {
			if l == laneMain {
				e.streamLimit.Store(int64(limit))
			}
		})
		e.sessions[e.current[l]] = struct{}{}
		e.made[l]++
	}
	return e.current[l], nil
}
