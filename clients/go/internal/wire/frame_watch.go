package wire

import (
	"errors"
	"net"
)

const (
	frameSettings = 4
	frameGoAway   = 7
)

// frameWatch follows the frames that a peer sends, for two things that net/http keeps to itself:
// whether the peer speaks HTTP/2 at all, and whether it has asked for calls to go elsewhere.
type frameWatch struct {
	net.Conn
	socket  *socket
	session *session
	frames  frameScanner
}

func (w *frameWatch) Read(bytes []byte) (int, error) {
	count, err := w.Conn.Read(bytes)
	isGoAway, scanErr := w.frames.scan(bytes[:count])
	if scanErr != nil {
		count, err = 0, scanErr
	} else if count > 0 && w.frames.hasSettings {
		w.session.heard(isGoAway)
	}
	// net/http closes a connection that it has made and does not need. That is no failure of the session.
	if err == nil || errors.Is(err, net.ErrClosed) {
		return count, err
	}
	if w.frames.hasSettings || errors.As(err, new(SilenceError)) {
		w.session.failed(err)
	} else {
		w.session.failed(noHTTP2(err))
	}
	w.socket.Close()
	return count, err
}

// Close says no goodbye in TLS, which could wait for seconds on a dead path.
func (w *frameWatch) Close() error {
	return w.socket.Close()
}

// frameScanner finds the heads of HTTP/2 frames in bytes that arrive in any pieces.
type frameScanner struct {
	head        [9]byte
	filled      int
	payloadLeft int
	hasSettings bool
}

func (f *frameScanner) scan(bytes []byte) (isGoAway bool, err error) {
	for len(bytes) > 0 {
		skipped := min(f.payloadLeft, len(bytes))
		f.payloadLeft -= skipped
		copied := copy(f.head[f.filled:], bytes[skipped:])
		f.filled += copied
		bytes = bytes[skipped+copied:]
		if f.filled < len(f.head) {
			break
		}
		if !f.hasSettings && f.head[3] != frameSettings {
			return false, errors.New("its first words were no SETTINGS frame")
		}
		f.hasSettings, f.filled = true, 0
		f.payloadLeft = int(f.head[0])<<16 | int(f.head[1])<<8 | int(f.head[2])
		isGoAway = isGoAway || f.head[3] == frameGoAway
	}
	return isGoAway, nil
}
