package wire

import (
	"bytes"
	"errors"
	"slices"
	"testing"
)

func frame(kind byte, length int) []byte {
	head := []byte{byte(length >> 16), byte(length >> 8), byte(length), kind, 0, 0, 0, 0, 0}
	return append(head, bytes.Repeat([]byte{frameGoAway}, length)...)
}

func TestGoAwayIsFoundInAnyPieces(t *testing.T) {
	before := slices.Concat(frame(frameSettings, 0), frame(0, 70_000), frame(frameReset, 4), frame(6, 8))
	for _, size := range []int{1, 2, 8, 9, 10, 4096, 1 << 20} {
		var scanner frameScanner
		count := func(all []byte) (goAways int) {
			for piece := range slices.Chunk(all, size) {
				found, err := scanner.scan(piece)
				if err != nil {
					t.Fatal(err)
				}
				if found.isGoAway {
					goAways++
				}
			}
			return goAways
		}
		if early, found := count(before), count(frame(frameGoAway, 8)); early != 0 || found != 1 {
			t.Errorf("in pieces of %d: %d before it came, and %d then", size, early, found)
		}
	}
}

func TestTheStreamLimitIsFoundInAnyPieces(t *testing.T) {
	settings := append(frame(frameSettings, 12)[:frameHeadBytes], 0, settingStreamLimit, 0, 0, 1, 2, 0, 4, 0, 3, 0, 0)
	for want, frames := range map[int][]byte{258: slices.Concat(settings, frame(frameSettings, 0)), defaultStreamLimit: frame(frameSettings, 6)} {
		for _, size := range []int{1, 5, 100} {
			var scanner frameScanner
			for piece := range slices.Chunk(frames, size) {
				if _, err := scanner.scan(piece); err != nil {
					t.Fatal(err)
				}
			}
			if scanner.streamLimit != want {
				t.Errorf("in pieces of %d: got %d, want %d", size, scanner.streamLimit, want)
			}
		}
	}
}

func TestHTTP1IsNoFrame(t *testing.T) {
	if _, err := new(frameScanner).scan([]byte("HTTP/1.1 400 Bad Request\r\n")); !errors.Is(err, ErrNoHTTP2) {
		t.Error("it was taken for HTTP/2")
	}
}

func TestAProtocolErrorIsToldFromOtherResets(t *testing.T) {
	const codeRefusedStream = 7
	for code, want := range map[byte]bool{codeProtocolError: true, codeRefusedStream: false} {
		reset := append(frame(frameReset, 4)[:frameHeadBytes], 0, 0, 0, code)
		found, err := new(frameScanner).scan(slices.Concat(frame(frameSettings, 6), reset, frame(0, 3)))
		if err != nil || found != (news{isProtocolError: want}) {
			t.Errorf("code %d: got %+v and %v", code, found, err)
		}
	}
}
