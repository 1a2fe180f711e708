package wire

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"

	"connectrpc.com/connect"
)

// serverHeader is on every answer of a server, so that a client can tell it from a proxy's.
const serverHeader = "Sublet-Server"

// The first release sends no such header, and is known by the words in which it refuses a worker.
var firstReleaseRefusal = regexp.MustCompile(`^there is no queue "` +
	`|^\w+ must (be|have) (from|at most) ` +
	`|^(this server needs a token|a token can have at most|the token('s| is not known| has expired))` +
	`| lacks the grant "`)

// answerIn gives the error that the other side sent for this call, or nil if the call failed in another way.
func answerIn(err error) *connect.Error {
	var answer *connect.Error
	if errors.As(err, &answer) && connect.IsWireError(answer) {
		return answer
	}
	return nil
}

// IsFromServer reports whether an error is the server's own answer.
func IsFromServer(err error) bool {
	answer := answerIn(err)
	return answer != nil && answer.Meta().Get(serverHeader) != ""
}

// IsRefusal reports whether the server itself has refused a call for good. A proxy that has lost
// its route or its sign-in service answers with the same codes, but that passes.
func IsRefusal(err error) bool {
	answer := answerIn(err)
	if answer == nil {
		return false
	}
	switch answer.Code() {
	case connect.CodeInvalidArgument, connect.CodeNotFound, connect.CodePermissionDenied,
		connect.CodeUnauthenticated, connect.CodeUnimplemented:
		return IsFromServer(answer) || firstReleaseRefusal.MatchString(answer.Message())
	default:
		return false
	}
}

// errorOfStatus explains an answer that is a plain HTTP error. Connect would drop its headers, and a
// bare "404" would send its reader looking for a fault in the server.
func errorOfStatus(response *http.Response) error {
	status := response.StatusCode
	isConnectError := response.ProtoMajor == 1 && strings.HasPrefix(response.Header.Get("Content-Type"), "application/json")
	isFromServer := response.Header.Get(serverHeader) != ""
	switch {
	case status == http.StatusOK:
		return nil
	case isFromServer && status == http.StatusNotFound && !isConnectError:
		err := connect.NewWireError(connect.CodeUnimplemented, errors.New("HTTP 404: the server has no such path"))
		err.Meta().Set(serverHeader, response.Header.Get(serverHeader))
		return err
	case isFromServer || isConnectError:
		return nil
	default:
		return connect.NewError(connect.CodeUnavailable, fmt.Errorf("HTTP %d, probably from a proxy and not from Sublet", status))
	}
}
