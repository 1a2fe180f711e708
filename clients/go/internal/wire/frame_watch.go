package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net"
	"sync/atomic"
)

const (
	frameHeadBytes = 9

	frameReset    = 3
	frameSettings = 4
	frameGoAway   = 7

	codeProtocolError = 1

	settingBytes       = 6
	settingStreamLimit = 3
	// defaultStreamLimit is what net/http allows itself with a peer that names no limit.
	defaultStreamLimit = 1000
)

// frameWatch follows the frames that a peer sends, for what net/http keeps to itself: whether the peer
// speaks HTTP/2 at all, how many streams it allows, whether it has asked for calls to go elsewhere, and
// why it has reset a stream.
type frameWatch struct {
	net.Conn
	socket  *socket
	session *session
	frames  frameScanner
	isOpen  atomic.Bool
	// limit is the one that the session was told last.
	limit int
}

func (w *frameWatch) Read(bytes []byte) (int, error) {
	// When net/http asks for more, it has applied the settings, with their limit on streams.
	if limit := w.frames.streamLimit; limit != w.limit && w.frames.settingsLeft == 0 {
		w.limit = limit
		w.isOpen.Store(true)
		w.session.opened(limit)
	}
	count, err := w.Conn.Read(bytes)
	found, scanErr := w.frames.scan(bytes[:count])
	if scanErr != nil {
		count, err = 0, scanErr
	} else if count > 0 && w.frames.hasSettings {
		w.session.heard(found)
	}
	// net/http closes a connection that is idle. That is no failure of the session.
	if err == nil || errors.Is(err, net.ErrClosed) {
		return count, err
	}
	if w.frames.hasSettings || scanErr != nil || errors.As(err, new(SilenceError)) {
		w.session.failed(err)
	} else {
		w.session.failed(w.session.endedEarly(err))
	}
	w.socket.Close()
	return count, err
}

// Write leaves it to Read to fail a new connection. A peer can answer in HTTP/1.1 and hang up while
// the first call is still being written, and only that answer shows what is wrong.
func (w *frameWatch) Write(bytes []byte) (int, error) {
	count, err := w.Conn.Write(bytes)
	if err != nil && !w.isOpen.Load() {
		return len(bytes), nil
	}
	return count, err
}

// Close says no goodbye in TLS, which could wait for seconds on a dead path.
func (w *frameWatch) Close() error {
	w.session.retire()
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
	// settingsLeft stands in for payloadLeft in a SETTINGS frame, and setting has the last bytes of that.
	settingsLeft int
	setting      uint64
	// streamLimit is at least 1 once there are settings.
	streamLimit int
}

func (f *frameScanner) scanSetting(next byte) {
	f.setting = f.setting<<8 | uint64(next)
	f.settingsLeft--
	if f.settingsLeft%settingBytes == 0 && uint16(f.setting>>32) == settingStreamLimit {
		f.streamLimit = int(min(max(1, uint32(f.setting)), math.MaxInt32))
	}
}

func (f *frameScanner) scan(bytes []byte) (found news, err error) {
	for len(bytes) > 0 {
		if f.settingsLeft > 0 {
			f.scanSetting(bytes[0])
			bytes = bytes[1:]
			continue
		}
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
			return news{}, fmt.Errorf("%w: its first words were no SETTINGS frame", ErrNoHTTP2)
		}
		if !f.hasSettings {
			f.streamLimit = defaultStreamLimit
		}
		length := int(binary.BigEndian.Uint32(f.head[:]) >> 8)
		f.hasSettings, f.payloadLeft, f.filled = true, length-(f.filled-frameHeadBytes), 0
		if kind == frameSettings {
			f.settingsLeft, f.payloadLeft = length, 0
		}
		found.isGoAway = found.isGoAway || kind == frameGoAway
		if kind == frameReset && binary.BigEndian.Uint32(f.head[frameHeadBytes:]) == codeProtocolError {
			found.isProtocolError = true
		}
	}
	return found, nil
}
