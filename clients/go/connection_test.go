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
	"sync"
	"sync/atomic"
	"testing"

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

func TestRedirectsAreNotFollowed(t *testing.T) {
	target := newServer(t)
	proxy := httptest.NewServer(http.RedirectHandler(target.URL, http.StatusTemporaryRedirect))
	defer proxy.Close()
	_, err := connectTo(t, Connection{Server: proxy.URL, HTTPVersion: "1.1"}).Dispatch.Ack(t.Context(), &subletv1.AckRequest{})
	if err == nil || !strings.Contains(err.Error(), "HTTP 307") || len(target.requests.all()) > 0 {
		t.Errorf("got %v", err)
	}
}

func TestCallsBeyondAConnectionsLimitAllGetThrough(t *testing.T) {
	const calls = 250
	s := newUnstartedServer(t)
	s.Config.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: 100}
	var arrived sync.WaitGroup
	arrived.Add(calls)
	s.publish = func(*subletv1.PublishRequest) *subletv1.PublishResponse {
		arrived.Done()
		arrived.Wait()
		return &subletv1.PublishResponse{Results: []*subletv1.PublishResult{{}}}
	}
	s.Start()
	client := connectTo(t, Connection{Server: s.URL})
	var sent sync.WaitGroup
	for range calls {
		sent.Go(func() {
			if _, err := client.Publish(t.Context(), "t", Message{Value: []byte("v")}); err != nil {
				t.Error(err)
				arrived.Done()
			}
		})
	}
	sent.Wait()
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
