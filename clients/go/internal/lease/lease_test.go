package lease

import (
	"bytes"
	"encoding/binary"
	"math"
	"reflect"
	"slices"
	"testing"

	"sublet.example/sublet/subletv1"
)

func appendField(to, field []byte) []byte {
	if field == nil {
		return binary.AppendVarint(to, -1)
	}
	return append(binary.AppendVarint(to, int64(len(field))), field...)
}

func record(deltaMs int64, key, value []byte, headers ...Header) []byte {
	body := binary.AppendVarint(binary.AppendVarint([]byte{0}, deltaMs), 99)
	body = binary.AppendVarint(appendField(appendField(body, key), value), int64(len(headers)))
	for _, header := range headers {
		body = appendField(appendField(body, []byte(header.Key)), header.Value)
	}
	return appendField(nil, body)
}

func runOf(records ...[]byte) *subletv1.Run {
	return &subletv1.Run{IdPrefix: "p", Topic: "t", Partition: 2, FirstOffset: 500, BaseTimestampMs: 1000, Records: slices.Concat(records...)}
}

func read(runs ...*subletv1.Run) ([]Lease, error) {
	return AppendAll(nil, &subletv1.PullResponse{Runs: runs})
}

func mustRead(t *testing.T, runs ...*subletv1.Run) []Lease {
	t.Helper()
	leases, err := read(runs...)
	if err != nil {
		t.Fatal(err)
	}
	return leases
}

func TestIDs(t *testing.T) {
	for _, c := range []struct {
		offset int64
		count  int
		want   string
	}{
		// The first two are in docs/api.md. The third is from the code that is shown there.
		{500, 1, "orders::0:1a2b:1:500:1:516395353"},
		{500, 20, "orders::0:1a2b:1:500:1:1042419922+20"},
		{1<<40 + 1<<31 + 7, 1, "orders::0:1a2b:1:1101659111431:1:140358149"},
	} {
		if got := runID("orders::0:1a2b:1", c.offset, c.count); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func TestRecordsKeepNullEmptyAndTime(t *testing.T) {
	headers := []Header{{"h", []byte("1")}, {"h", nil}, {"\xff", []byte{}}}
	long := bytes.Repeat([]byte("x"), 70_000)
	leases := mustRead(t, runOf(record(-5, nil, nil), record(1<<40, []byte{}, []byte{}), record(0, []byte("k"), long, headers...)))
	for i, want := range [][]any{
		{[]byte(nil), []byte(nil), []Header(nil), int64(995)},
		{[]byte{}, []byte{}, []Header(nil), int64(1<<40 + 1000)},
		{[]byte("k"), long, headers, int64(1000)},
	} {
		key, value, headers, timestampMs := leases[i].Content()
		if got := []any{key, value, headers, timestampMs}; !reflect.DeepEqual(got, want) {
			t.Errorf("record %d: got %.20v, want %.20v", i, got, want)
		}
		if got := leases[i].Place(); got != (Place{"t", 2, 500 + int64(i), 1}) {
			t.Errorf("record %d is at %v", i, got)
		}
	}
}

func TestAppendTimeOverridesDeltas(t *testing.T) {
	run := runOf(record(77, nil, nil))
	run.UsesAppendTime = true
	if _, _, _, timestampMs := mustRead(t, run)[0].Content(); timestampMs != 1000 {
		t.Errorf("got %d", timestampMs)
	}
}

func TestAppendingLeavesTheRunAlone(t *testing.T) {
	run := runOf(record(0, []byte("k"), []byte("v"), Header{"h", []byte("1")}), record(0, nil, []byte("next")))
	before := slices.Clone(run.Records)
	key, value, headers, _ := mustRead(t, run)[0].Content()
	for _, field := range [][]byte{key, value, headers[0].Value} {
		_ = append(field, 0xff)
	}
	if !bytes.Equal(run.Records, before) {
		t.Errorf("the records have become %q", run.Records)
	}
}

func TestDamagedRecordsAreRefused(t *testing.T) {
	whole := record(300, []byte("key"), []byte("value"), Header{"h", []byte("1")})
	damaged := [][]byte{
		{0}, {1},
		bytes.Repeat([]byte{0xff}, 11),
		binary.AppendVarint(nil, math.MaxInt64),
		appendField(nil, binary.AppendVarint([]byte{0, 0, 0, 1, 1}, math.MaxInt64)),
	}
	for end := 1; end < len(whole); end++ {
		damaged = append(damaged, whole[:end], appendField(nil, whole[1:end]))
	}
	for _, records := range damaged {
		if leases, err := read(runOf(whole, records)); err == nil {
			t.Errorf("%x gave %d leases", records, len(leases))
		}
	}
}

func TestOnlyNeighboursFollow(t *testing.T) {
	one := record(0, nil, nil)
	next, other, gap := runOf(one), runOf(one), runOf(one)
	next.FirstOffset = 502
	other.FirstOffset, other.IdPrefix = 503, "q"
	gap.FirstOffset, gap.IdPrefix = 505, "q"
	leases := mustRead(t, runOf(one, one), next, other, gap)
	leases = append(leases, Lease{single: &subletv1.Lease{}, offset: 506})
	for i, want := range []bool{true, true, false, false, false} {
		if got := leases[i+1].Follows(&leases[i]); got != want {
			t.Errorf("lease %d: got %v", i+1, got)
		}
	}
}

func FuzzRecords(f *testing.F) {
	f.Add(record(300, []byte("key"), []byte("value"), Header{"h", nil}))
	f.Fuzz(func(t *testing.T, records []byte) {
		leases, _ := read(runOf(records))
		for i := range leases {
			if key, value, headers, _ := leases[i].Content(); len(key)+len(value)+len(headers) > len(records) {
				t.Errorf("lease %d is larger than its run", i)
			}
		}
	})
}
