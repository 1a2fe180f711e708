package sublet

import (
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestAWrongSchemeOrCANamesItsCure(t *testing.T) {
	plain := httptest.NewServer(http.NotFoundHandler())
	defer plain.Close()
	secure := httptest.NewUnstartedServer(http.NotFoundHandler())
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.StartTLS()
	defer secure.Close()
	// As the server's TLS port does with a plain client.
	hangingUp, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer hangingUp.Close()
	go func() {
		for conn, err := hangingUp.Accept(); err == nil; conn, err = hangingUp.Accept() {
			conn.Close()
		}
	}()

	for server, cure := range map[string]string{
		"https://" + plain.Listener.Addr().String(): "should start with http://",
		"http://" + hangingUp.Addr().String():       "should start with https://",
		secure.URL:                                  "check TLS.RootCAs or SUBLET_CA",
	} {
		client, err := Connect(Connection{Server: server})
		if err != nil {
			t.Fatal(err)
		}
		if _, err = client.Publish(t.Context(), "t", Message{Value: []byte("a")}); err == nil || !strings.Contains(err.Error(), cure) {
			t.Errorf("%s: got %v, want %q", server, err, cure)
		}
		client.Close()
	}
}
