package sublet

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"connectrpc.com/connect"

	"sublet.example/sublet/subletv1"
)

func connectTo(t *testing.T, connection Connection) *Client {
	t.Helper()
	client, err := Connect(connection)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { client.Close() })
	return client
}

func trusting(s *scriptedServer) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AddCert(s.Certificate())
	return config
}

func TestAWorkerFallsBackToHTTP1(t *testing.T) {
	for _, scheme := range []string{"http", "https"} {
		t.Run(scheme, func(t *testing.T) {
			s := newUnstartedServer(t)
			s.Config.Protocols = nil
			var options Options
			if scheme == "https" {
				s.StartTLS()
				options.Connection.TLS = trusting(s)
			} else {
				s.Start()
			}
			w := start(t, s, NewWorker, options, succeed)
			s.give("a")
			s.expect(t, "a ack")
			if status := w.Status(); !status.Connected || status.Streaming || w.logged() != "" {
				t.Errorf("got %+v, and the log %s", status, w.logged())
			}
		})
	}
}

func TestMutualTLS(t *testing.T) {
	s := newUnstartedServer(t)
	s.Config.Protocols, s.EnableHTTP2, s.TLS = nil, true, &tls.Config{ClientAuth: tls.RequireAnyClientCert}
	s.StartTLS()
	ack := func(config *tls.Config) error {
		_, err := connectTo(t, Connection{Server: s.URL, TLS: config}).Dispatch.Ack(t.Context(), &subletv1.AckRequest{})
		return err
	}
	known := trusting(s)
	known.Certificates = s.TLS.Certificates
	if err := ack(known); err != nil {
		t.Fatal(err)
	}
	if request := s.requests.all()[0]; request.ProtoMajor != 2 || len(request.TLS.PeerCertificates) != 1 {
		t.Errorf("got %+v", request)
	}
	if ack(trusting(s)) == nil {
		t.Error("a client with no certificate was let in")
	}
	if err := ack(&tls.Config{RootCAs: x509.NewCertPool()}); !errors.As(err, new(*tls.CertificateVerificationError)) {
		t.Errorf("an unknown server gave %v", err)
	}
}

func TestAFailingTokenFuncIsOneOutage(t *testing.T) {
	s := newServer(t)
	var calls atomic.Int32
	token := func(context.Context) (string, error) {
		switch calls.Add(1) {
		case 1:
			return "secret\x00", nil
		case 2:
			panic("secret")
		case 3:
			return "", errors.New("the vault is away")
		}
		return " secret\n", nil
	}
	w := start(t, s, NewWorker, Options{Connection: Connection{TokenFunc: token}}, succeed)
	w.saw(t, EventConnected, 1)
	if got := s.requests.all()[0].Header.Get("Authorization"); got != "Bearer secret" {
		t.Errorf("it sent %q", got)
	}
	for _, event := range w.saw(t, EventDisconnected, 3) {
		if strings.Contains(event.Reason, "secret") {
			t.Errorf("got %s", event.Reason)
		}
	}
	if log := w.logged(); strings.Count(log, "not connected") != 1 || strings.Contains(log, "secret") {
		t.Errorf("the log is %s", log)
	}
}

func TestATokenFuncThatHangsIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if reason := startOffline(t, Options{}, succeed).saw(t, EventDisconnected, 1)[0].Reason; !strings.Contains(reason, "the TokenFunc gave no token for 15s") {
			t.Errorf("got %s", reason)
		}
	})
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	target := newServer(t)
	proxy := httptest.NewServer(http.RedirectHandler(target.URL, http.StatusTemporaryRedirect))
	defer proxy.Close()
	_, err := connectTo(t, Connection{Server: proxy.URL, HTTPVersion: "1.1"}).Dispatch.Ack(t.Context(), &subletv1.AckRequest{})
	if err == nil || !strings.Contains(err.Error(), "HTTP 307") || len(target.requests.all()) > 0 {
		t.Errorf("got %v", err)
	}
}

func TestAConnectionThatIsOnlyClosedIsNoReasonToFallBack(t *testing.T) {
	s := newUnstartedServer(t)
	s.Config.Protocols.SetHTTP1(true)
	var made atomic.Int32
	s.Config.ConnState = func(conn net.Conn, state http.ConnState) {
		if state == http.StateNew && made.Add(1) == 1 {
			conn.Close()
		}
	}
	s.Start()
	w := start(t, s, NewWorker, Options{}, succeed)
	w.saw(t, EventConnected, 1)
	if proto := s.requests.all()[0].Proto; proto != "HTTP/2.0" || w.events.all()[0].Kind != EventDisconnected {
		t.Errorf("it used %s, and told %+v", proto, w.events.all())
	}
}

func TestAnAnswerThatIsCutOffIsUnavailable(t *testing.T) {
	for _, c := range []struct {
		name, version, sent string
		isAborted           bool
	}{
		{"before a message", "2", "", true},
		{"within a message", "2", "\x00\x00\x00\x00\x09\x01", true},
		{"by a proxy that ends it cleanly", "2", "\x00\x00\x00\x00\x09\x01", false},
		{"over HTTP/1.1", "1.1", "\x00", true},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newUnstartedServer(t)
			s.Config.Protocols.SetHTTP1(true)
			s.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Content-Type", r.Header.Get("Content-Type"))
				_, _ = w.Write([]byte(c.sent))
				w.(http.Flusher).Flush()
				if c.isAborted {
					panic(http.ErrAbortHandler)
				}
			})
			s.Start()
			connection := Connection{Server: s.URL, HTTPVersion: c.version}
			_, err := connectTo(t, connection).Publish(t.Context(), "t", Message{Value: []byte("v")})
			event := start(t, s, NewWorker, Options{Connection: connection}, succeed).saw(t, EventDisconnected, 1)[0]
			if connect.CodeOf(err) != connect.CodeUnavailable || connect.CodeOf(event.Err) != connect.CodeUnavailable {
				t.Errorf("Publish gave %v, and the worker %v", err, event.Err)
			}
		})
	}
}

func TestAPortMustBeInRange(t *testing.T) {
	for server, isGood := range map[string]bool{"127.0.0.1:99999": false, "http://[::1]:0": false, "127.0.0.1:65535": true, "https://localhost": true} {
		if _, err := (Connection{Server: server}).resolve(); (err == nil) != isGood || (!isGood && !strings.Contains(err.Error(), "Server must have a port")) {
			t.Errorf("%s gave %v", server, err)
		}
	}
}

func TestAServerThatIsAwayIsWaitedFor(t *testing.T) {
	s := newUnstartedServer(t)
	var isUp atomic.Bool
	s.Config.ConnState = func(conn net.Conn, state http.ConnState) {
		if state == http.StateNew && !isUp.Load() {
			conn.Close()
		}
	}
	s.Start()
	w := start(t, s, NewWorker, Options{}, succeed)
	w.saw(t, EventDisconnected, 2)
	isUp.Store(true)
	s.give("a")
	s.expect(t, "a ack")
}
