package sublet

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"sublet.example/sublet/internal/wire"
)

const defaultServer = "http://127.0.0.1:7468"

// Connection says how to reach a server. The zero value takes all from the environment.
// Redirects are never followed, and HTTP_PROXY and its like are ignored.
type Connection struct {
	// Server is a URL, or host:port for plain HTTP. Default: $SUBLET_SERVER, or else http://127.0.0.1:7468.
	Server string
	// Token is the bearer token. Default: $SUBLET_TOKEN.
	Token string
	// TokenFunc replaces Token. It is asked before every call, from many goroutines, so it should cache.
	// It should return when its context ends, which is after Silence at the latest. A worker tries again after an error.
	TokenFunc func(context.Context) (string, error)
	// TLS is for an https server. Set its Certificates for mutual TLS. Without RootCAs, the CA is in
	// the file that $SUBLET_CA names, or else among the system's.
	TLS *tls.Config
	// Silence is how long a connection or a stream may hear nothing before it is replaced.
	// Default 15 s, from 5 s to 24 h.
	Silence time.Duration
	// HTTPVersion is "2" for gRPC, or "1.1" for the Connect protocol with no Settle stream.
	// Default "2", from which a worker falls back to "1.1" if that is how the other side answers.
	HTTPVersion string
}

func (c Connection) resolve() (wire.Config, error) {
	config := wire.Config{Silence: cmp.Or(c.Silence, 15*time.Second), HTTP1: c.HTTPVersion == "1.1"}
	if c.HTTPVersion != "" && c.HTTPVersion != "2" && !config.HTTP1 {
		return config, fmt.Errorf(`sublet: HTTPVersion must be "2" or "1.1", not %q`, c.HTTPVersion)
	}
	err := checkRange("Silence", config.Silence, 5*time.Second, 24*time.Hour)
	if err != nil {
		return config, err
	}
	if config.URL, err = c.serverURL(); err != nil {
		return config, err
	}
	if config.Token, err = c.tokenSource(config.Silence); err != nil {
		return config, err
	}
	config.TLS, err = c.tlsConfig(config.URL)
	return config, err
}

func (c Connection) serverURL() (*url.URL, error) {
	name, given := "Server", c.Server
	if given == "" {
		name, given = "SUBLET_SERVER", cmp.Or(os.Getenv("SUBLET_SERVER"), defaultServer)
	}
	if strings.ContainsAny(given, "@?#") {
		// These could hold a secret, so the value is not quoted.
		return nil, fmt.Errorf("sublet: %s must have no user, password, query or fragment. Give a token as Token", name)
	}
	text := given
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	server, err := url.Parse(text)
	if err != nil || server.Hostname() == "" || (server.Scheme != "http" && server.Scheme != "https") {
		return nil, fmt.Errorf("sublet: %s must be a URL such as %s, not %q", name, defaultServer, given)
	}
	if port, err := strconv.ParseUint(server.Port(), 10, 16); server.Port() != "" && (err != nil || port == 0) {
		return nil, fmt.Errorf("sublet: %s must have a port from 1 to 65535, not %q", name, given)
	}
	server.Path, server.RawPath = strings.TrimRight(server.Path, "/"), ""
	return server, nil
}

func (c Connection) tokenSource(patience time.Duration) (func(context.Context) (string, error), error) {
	if c.TokenFunc != nil {
		if c.Token != "" {
			return nil, errors.New("sublet: Token and TokenFunc are both set. Give one")
		}
		return wire.Guard(c.TokenFunc, patience), nil
	}
	name, given := "Token", c.Token
	if given == "" {
		name, given = "SUBLET_TOKEN", os.Getenv("SUBLET_TOKEN")
	}
	if given == "" {
		return nil, nil
	}
	token, err := wire.CleanToken(given)
	if err != nil {
		return nil, fmt.Errorf("sublet: %s cannot be sent: %w", name, err)
	}
	return func(context.Context) (string, error) { return token, nil }, nil
}

func (c Connection) tlsConfig(server *url.URL) (*tls.Config, error) {
	if server.Scheme != "https" {
		if c.TLS != nil {
			return nil, fmt.Errorf("sublet: TLS is set, so Server must start with https://, not %q", server)
		}
		return nil, nil
	}
	config := cmp.Or(c.TLS, new(tls.Config)).Clone()
	path := os.Getenv("SUBLET_CA")
	if config.RootCAs != nil || path == "" {
		return config, nil
	}
	pem, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("sublet: SUBLET_CA cannot be read: %w", err)
	}
	config.RootCAs = x509.NewCertPool()
	if !config.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("sublet: SUBLET_CA must name a file with a PEM certificate, not %q", path)
	}
	return config, nil
}
