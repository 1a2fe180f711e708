package wire

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"
)

// Beat is the unit in which silence is counted. A clock would also count the time for which this
// process was frozen, and so could not listen.
const Beat = 500 * time.Millisecond

// SilenceError says for how long the server has said nothing.
type SilenceError time.Duration

func (e SilenceError) Error() string {
	return fmt.Sprintf("the server said nothing for %v", time.Duration(e))
}

// A socket fails once it has heard nothing for too long. Pings make sure that a live peer has something to say.
type socket struct {
	net.Conn
	// silence is 0 for no limit.
	silence time.Duration
	unwatch func() bool
}

func (s *socket) Read(bytes []byte) (int, error) {
	if s.silence == 0 {
		return s.Conn.Read(bytes)
	}
	for lasted := time.Duration(0); lasted < s.silence; lasted += Beat {
		if err := s.SetReadDeadline(time.Now().Add(Beat)); err != nil {
			return 0, err
		}
		if count, err := s.Conn.Read(bytes); !errors.Is(err, os.ErrDeadlineExceeded) {
			return count, err
		}
	}
	return 0, SilenceError(s.silence)
}

func (s *socket) Close() error {
	s.unwatch()
	return s.Conn.Close()
}
