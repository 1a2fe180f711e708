package wire

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"connectrpc.com/connect"
)

const maxTokenLength = 8192

// CleanToken trims a token, or says why it cannot be sent. The error never quotes it.
func CleanToken(token string) (string, error) {
	token = strings.TrimSpace(token)
	if token == "" || len(token) > maxTokenLength || strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", fmt.Errorf("a token must be from 1 to %d characters of printable ASCII", maxTokenLength)
	}
	return token, nil
}

// Guard wraps the user's function for tokens, so that a call survives one that panics or never answers.
// It waits for patience at most, so that the wait is not taken for the server's silence.
func Guard(ask func(context.Context) (string, error), patience time.Duration) func(context.Context) (string, error) {
	type answer struct {
		token string
		err   error
	}
	tooSlow := fmt.Errorf("the TokenFunc gave no token for %v", patience)
	return func(ctx context.Context) (string, error) {
		ctx, cancel := context.WithTimeoutCause(ctx, patience, tooSlow)
		defer cancel()
		answered := make(chan answer, 1)
		go func() {
			given := answer{err: errors.New("the TokenFunc panicked")}
			defer func() {
				_ = recover() // Its value could hold the token.
				answered <- given
			}()
			if token, err := ask(ctx); err != nil {
				// Not wrapped, or its causes would be taken for the call's own.
				given.err = fmt.Errorf("the TokenFunc failed: %v", err)
			} else {
				given.token, given.err = CleanToken(token)
			}
		}()
		select {
		case given := <-answered:
			if ctx.Err() == nil {
				return given.token, given.err
			}
		case <-ctx.Done():
		}
		return "", context.Cause(ctx)
	}
}

func (e *Endpoint) authorize(request *http.Request) error {
	if e.config.Token == nil {
		return nil
	}
	token, err := e.config.Token(request.Context())
	if err != nil {
		if request.Context().Err() != nil {
			return request.Context().Err()
		}
		return connect.NewError(connect.CodeUnauthenticated, err)
	}
	request.Header.Set("Authorization", "Bearer "+token)
	return nil
}
