// Package lease gives one form to the two in which a lease can arrive: alone, or as a record of a run.
package lease

import (
	"slices"
	"time"

	"sublet.example/sublet/subletv1"
)

// Lease is one message, held for a time. It never changes.
type Lease struct {
	// Exactly one of these is set.
	single *subletv1.Lease
	run    *subletv1.Run

	offset int64
	record []byte
}

// Place says which attempt at which message a lease is.
type Place struct {
	Topic     string
	Partition int32
	Offset    int64
	Attempt   int
}

// Header is one of a message's headers.
type Header = struct {
	Key   string
	Value []byte
}

// AppendAll appends a response's leases in the order in which they should start.
func AppendAll(leases []Lease, response *subletv1.PullResponse) ([]Lease, error) {
	for _, single := range response.Leases {
		leases = append(leases, Lease{single: single, offset: single.Offset})
	}
	for _, run := range response.Runs {
		records := reader{bytes: run.Records}
		for offset := run.FirstOffset; records.at < len(records.bytes); offset++ {
			record := records.field()
			if !isWhole(record) {
				return nil, errBadRecord
			}
			leases = append(leases, Lease{run: run, offset: offset, record: record})
		}
	}
	return leases, nil
}

// ID is what Ack, Nack and Extend take.
func (l *Lease) ID() string {
	return l.SpanID(1)
}

// SpanID stands for count leases from this one on, each of which Follows the last. Only Ack takes it.
func (l *Lease) SpanID(count int) string {
	if l.single != nil {
		return l.single.Id
	}
	return runID(l.run.IdPrefix, l.offset, count)
}

// Follows reports whether l can be in one span with the lease before it.
func (l *Lease) Follows(before *Lease) bool {
	return l.run != nil && before.run != nil && l.offset == before.offset+1 &&
		(l.run == before.run || l.run.IdPrefix == before.run.IdPrefix)
}

// Duration is how long the lease lasts from its delivery, and from each extension.
func (l *Lease) Duration() time.Duration {
	if l.single != nil {
		return time.Duration(l.single.DurationMs) * time.Millisecond
	}
	return time.Duration(l.run.DurationMs) * time.Millisecond
}

// Place says where the message is.
func (l *Lease) Place() Place {
	if l.single != nil {
		return Place{l.single.Topic, l.single.Partition, l.offset, int(l.single.Attempt)}
	}
	return Place{l.run.Topic, l.run.Partition, l.offset, 1}
}

// Content gives the message. The list of headers is new each time, but all bytes are shared.
func (l *Lease) Content() (key, value []byte, headers []Header, timestampMs int64) {
	if single := l.single; single != nil {
		headers = slices.Grow(headers, len(single.Headers))
		for _, header := range single.Headers {
			name := header.Key
			if header.RawKey != nil {
				name = string(header.RawKey)
			}
			headers = append(headers, Header{name, slices.Clip(header.Value)})
		}
		return slices.Clip(single.Key), slices.Clip(single.Value), headers, single.TimestampMs
	}
	r := reader{bytes: l.record}
	deltaMs, key, value, count := r.head()
	if count > 0 {
		headers = make([]Header, count)
		for i := range headers {
			headers[i] = Header{string(r.field()), r.field()}
		}
	}
	if l.run.UsesAppendTime {
		deltaMs = 0
	}
	return key, value, headers, l.run.BaseTimestampMs + deltaMs
}
