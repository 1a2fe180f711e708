package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"
)

const (
	maxIdleHTTP2 = 90 * time.Second
	// Under the 5 s after which Node, and so the server, drops an idle connection.
	maxIdleHTTP1   = 4 * time.Second
	maxHTTP1Conns  = 64
	maxHeaderBytes = 64 << 10
	// A connection's own watch decides when it is dead, since a ping's answer can wait behind a large message.
	pingPatience = 365 * 24 * time.Hour
)

func (s *session) newTransport() *http.Transport {
	transport := &http.Transport{
		DialContext:            s.dial,
		DialTLSContext:         s.dial,
		Protocols:              new(http.Protocols),
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxHeaderBytes,
	}
	if s.config.HTTP1 {
		transport.Protocols.SetHTTP1(true)
		transport.IdleConnTimeout = maxIdleHTTP1
		transport.MaxConnsPerHost, transport.MaxIdleConnsPerHost = maxHTTP1Conns, maxHTTP1Conns
		return transport
	}
	// dial does the TLS, so that it can watch the frames inside. To net/http, every connection is plain.
	transport.Protocols.SetUnencryptedHTTP2(true)
	transport.IdleConnTimeout = maxIdleHTTP2
	transport.HTTP2 = &http.HTTP2Config{SendPingTimeout: s.config.Silence / 3, PingTimeout: pingPatience}
	return transport
}

var errFull = errors.New("the connection has no room for the call")

// noConn is what net/http gets when it asks for a session's second HTTP/2 connection. It goes back to the
// first if that has room by now, and else fails the call, unsent, with errFull. After an error from the
// dial itself, it would never look at the first again.
type noConn struct{ net.Conn }

func (noConn) Write([]byte) (int, error) { return 0, errFull }

// dial makes a connection that lasts no longer than the session.
func (s *session) dial(_ context.Context, network, address string) (net.Conn, error) {
	if !s.config.HTTP1 && s.hasDialed.Swap(true) {
		unused, _ := net.Pipe()
		return noConn{unused}, nil
	}
	ctx, cancel := context.WithTimeout(s.life, s.config.Silence)
	defer cancel()
	conn, err := s.connect(ctx, network, address)
	if err != nil {
		if deadline, _ := ctx.Deadline(); !time.Now().Before(deadline) {
			// As a context's error, it would look like the caller's own deadline.
			err = fmt.Errorf("a new connection got no answer for %v", s.config.Silence)
		}
		s.failed(err)
	}
	return conn, err
}

func (s *session) connect(ctx context.Context, network, address string) (net.Conn, error) {
	raw, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	socket := &socket{Conn: raw, unwatch: context.AfterFunc(s.life, func() { raw.Close() })}
	if !s.config.HTTP1 {
		socket.silence = s.config.Silence
	}
	var conn net.Conn = socket
	if s.config.URL.Scheme == "https" {
		if conn, err = s.secure(ctx, socket); err != nil {
			socket.Close()
			return nil, err
		}
	}
	if s.config.HTTP1 {
		return conn, nil
	}
	return &frameWatch{Conn: conn, socket: socket, session: s}, nil
}

func (s *session) secure(ctx context.Context, socket net.Conn) (net.Conn, error) {
	config := s.config.TLS.Clone()
	if config.ServerName == "" {
		config.ServerName = s.config.URL.Hostname()
	}
	config.NextProtos = []string{"h2", "http/1.1"}
	if s.config.HTTP1 {
		config.NextProtos = []string{"http/1.1"}
	}
	conn := tls.Client(socket, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		return nil, explainHandshake(err)
	}
	if !s.config.HTTP1 && conn.ConnectionState().NegotiatedProtocol != "h2" {
		return nil, ErrNoHTTP2
	}
	return conn, nil
}
