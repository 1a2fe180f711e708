package wire

import (
	"context"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"time"
)

func TestAQuietConnectionIsCheckedAtTheServer(t *testing.T) {
	for _, prefix := range []string{"", "/pre"} {
		asked := make(chan string, 1)
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			asked <- r.Method + " " + r.RequestURI
		}))
		server.Config.Protocols = new(http.Protocols)
		server.Config.Protocols.SetUnencryptedHTTP2(true)
		server.Start()
		defer server.Close()
		address, _ := url.Parse(server.URL + prefix)
		// On a busy machine a check can run out of time, so it has several tries.
		for tries := 0; len(asked) == 0 && tries < 10; tries++ {
			s := newSession(Config{URL: address, Silence: time.Minute}, func(int) {})
			defer s.end()
			s.check(nil)
		}
		if len(asked) == 0 || <-asked != "HEAD "+prefix+"/healthz" {
			t.Errorf("no check came to %q", prefix+"/healthz")
		}
	}
}

func TestAConnectionThatIsBeingMadeOutlastsItsCallerForAWhile(t *testing.T) {
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for age, isKept := range map[time.Duration]bool{-time.Hour: true, openingPatience: false} {
		s := newSession(Config{}, func(int) {})
		defer s.end()
		s.madeAt = time.Now().Add(-age)
		if err := s.explain(gone, gone.Err()); err != context.Canceled || s.takesCalls() != isKept {
			t.Errorf("at the age of %v it gave %v, and takesCalls was %v", age, err, s.takesCalls())
		}
	}
}
