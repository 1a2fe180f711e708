package wire

import (
	"encoding/binary"
	"errors"
	"net"
)

const (
	frameHeadBytes = 9

	frameReset    = 3
	frameSettings = 4
	frameGoAway   = 7

	codeProtocolError = 1
)

// frameWatch follows the frames that a peer sends, for what net/http keeps to itself: whether the peer
// speaks HTTP/2 at all, whether it has asked for calls to go elsewhere, and why it has reset a stream.
type frameWatch struct {
	net.Conn
	socket  *socket
	session *session
	frames  frameScanner
	isOpen  bool
}

func (w *frameWatch) Read(bytes []byte) (int, error) {
	// When net/http asks for more, it has applied the settings, with their limit on streams.
	if w.frames.hasSettings && !w.isOpen {
		w.isOpen = true
		w.session.opened()
	}
	count, err := w.Conn.Read(bytes)
	found, scanErr := w.frames.scan(bytes[:count])
	if scanErr != nil {
		count, err = 0, scanErr
	} else if count > 0 && w.frames.hasSettings {
		w.session.heard(found)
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

// news is what some frames have said.
type news struct {
	isGoAway bool
	// isProtocolError is for a stream that was reset with that code.
	isProtocolError bool
}

// frameScanner finds the heads of HTTP/2 frames in bytes that arrive in any pieces.
type frameScanner struct {
	// head has room for the code that follows the head of a reset.
	head        [frameHeadBytes + 4]byte
	filled      int
	payloadLeft int
	hasSettings bool
}

func (f *frameScanner) scan(bytes []byte) (found news, err error) {
	for len(bytes) > 0 {
		if f.payloadLeft > 0 {
			skipped := min(f.payloadLeft, len(bytes))
			f.payloadLeft, bytes = f.payloadLeft-skipped, bytes[skipped:]
			continue
		}
		f.head[f.filled], bytes = bytes[0], bytes[1:]
		f.filled++
		kind := f.head[3]
		if f.filled < frameHeadBytes || (kind == frameReset && f.filled < len(f.head)) {
			continue
		}
		if !f.hasSettings && kind != frameSettings {
			return news{}, errors.New("its first words were no SETTINGS frame")
		}
		length := int(binary.BigEndian.Uint32(f.head[:]) >> 8)
		f.hasSettings, f.payloadLeft, f.filled = true, length-(f.filled-frameHeadBytes), 0
		found.isGoAway = found.isGoAway || kind == frameGoAway
		if kind == frameReset && binary.BigEndian.Uint32(f.head[frameHeadBytes:]) == codeProtocolError {
			found.isProtocolError = true
		}
	}
	return found, nil
}
