package lease

import (
	"encoding/binary"
	"errors"
)

var errBadRecord = errors.New("a run has a record that is cut short or damaged")

// reader reads Kafka's message format 2. After its first failure it gives only zeros.
type reader struct {
	bytes  []byte
	at     int
	failed bool
}

func (r *reader) fail() {
	r.at, r.failed = len(r.bytes), true
}

// number reads a zigzag varint.
func (r *reader) number() int64 {
	if r.at < len(r.bytes) && r.bytes[r.at] < 0x80 {
		short := int64(r.bytes[r.at])
		r.at++
		return short>>1 ^ -(short & 1)
	}
	number, size := binary.Varint(r.bytes[r.at:])
	if size <= 0 {
		r.fail()
		return 0
	}
	r.at += size
	return number
}

// field reads a length and that many bytes, or nil for null. The result has no spare capacity,
// so appending to it cannot overwrite the next record.
func (r *reader) field() []byte {
	length := r.number()
	if length < 0 {
		return nil
	}
	if length > int64(len(r.bytes)-r.at) {
		r.fail()
		return nil
	}
	from := r.at
	r.at += int(length)
	return r.bytes[from:r.at:r.at]
}

// head reads a record up to its first header.
func (r *reader) head() (timestampDeltaMs int64, key, value []byte, headers int64) {
	if len(r.bytes) == 0 {
		r.fail()
		return 0, nil, nil, 0
	}
	r.at = 1 // The attributes are unused.
	timestampDeltaMs = r.number()
	r.number() // The offset delta, which a run overrides.
	key = r.field()
	value = r.field()
	return timestampDeltaMs, key, value, r.number()
}

// isWhole reports whether every field of a record lies within it.
func isWhole(record []byte) bool {
	r := reader{bytes: record}
	_, _, _, headers := r.head()
	for ; headers > 0 && !r.failed; headers-- {
		r.field()
		r.field()
	}
	return !r.failed
}
