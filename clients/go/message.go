package sublet

import (
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"sublet.example/sublet/subletv1"
)

const lastYear = 9999

// Message is a message to publish.
type Message struct {
	// Key is nil for none.
	Key []byte
	// Value must not be nil, unless Tombstone is set. An empty value is []byte{}.
	Value []byte
	// Tombstone writes a null value, which on a compacted topic deletes the key.
	Tombstone bool
	Headers   []Header
	// Partition counts from 0. Default: chosen by the key as the Java client does, or each in turn.
	Partition *int32
	// Timestamp defaults to now.
	Timestamp time.Time
	// DeliverAt keeps the message from workers until then, at most 400 days ahead.
	DeliverAt time.Time
	// Delay does the same, counted from now by the server's clock. Set at most one of the two.
	Delay time.Duration
}

// check quotes no key and no value, since errors end up in logs.
func (m *Message) check() error {
	switch {
	case m.Value == nil && !m.Tombstone:
		return errors.New("its Value is nil. Write []byte{} for an empty value, or set Tombstone to delete the key")
	case m.Value != nil && m.Tombstone:
		return errors.New("its Value and Tombstone are both set. Give one")
	case m.Partition != nil && *m.Partition < 0:
		return fmt.Errorf("its Partition must be from 0, not %d", *m.Partition)
	case !m.Timestamp.IsZero() && (m.Timestamp.Unix() < 0 || m.Timestamp.UTC().Year() > lastYear):
		return fmt.Errorf("its Timestamp must be in the years from 1970 to %d, not %v", lastYear, m.Timestamp)
	case m.DeliverAt.UTC().Year() > lastYear:
		return fmt.Errorf("its DeliverAt must be at most 400 days ahead, not %v", m.DeliverAt)
	case !m.DeliverAt.IsZero() && m.Delay != 0:
		return errors.New("its DeliverAt and Delay are both set. Give one")
	}
	return nil
}

func (m *Message) encode() *subletv1.PublishMessage {
	encoded := &subletv1.PublishMessage{Key: m.Key, Value: m.Value, Partition: m.Partition}
	for _, header := range m.Headers {
		if utf8.ValidString(header.Key) {
			encoded.Headers = append(encoded.Headers, &subletv1.Header{Key: header.Key, Value: header.Value})
		} else {
			encoded.Headers = append(encoded.Headers, &subletv1.Header{RawKey: []byte(header.Key), Value: header.Value})
		}
	}
	if !m.Timestamp.IsZero() {
		timestampMs := m.Timestamp.UnixMilli()
		encoded.TimestampMs = &timestampMs
	}
	// A time in the past means now.
	if m.DeliverAt.Unix() > 0 {
		encoded.DeliverAt = timestamppb.New(m.DeliverAt)
	}
	if m.Delay > 0 {
		encoded.Delay = durationpb.New(m.Delay)
	}
	return encoded
}
