package wire

import (
	"errors"
	"testing"

	"connectrpc.com/connect"
)

func TestOnlyTheServerRefuses(t *testing.T) {
	answer := func(code connect.Code, message, header string) error {
		err := connect.NewWireError(code, errors.New(message))
		err.Meta().Set(serverHeader, header)
		return err
	}
	for name, c := range map[string]struct {
		err  error
		want bool
	}{
		"the server":          {answer(connect.CodeNotFound, "no", "1"), true},
		"the first release":   {answer(connect.CodeNotFound, `there is no queue "q"`, ""), true},
		"a proxy":             {answer(connect.CodeNotFound, "no route", ""), false},
		"a server in trouble": {answer(connect.CodeUnavailable, "no", "1"), false},
		"a failing TokenFunc": {connect.NewError(connect.CodeUnauthenticated, answer(connect.CodeNotFound, "no", "1")), false},
		"a plain error":       {errors.New(`there is no queue "q"`), false},
	} {
		if got := IsRefusal(c.err); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
