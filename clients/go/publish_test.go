package sublet

import (
	"errors"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"sublet.example/sublet/subletv1"
)

func TestABadMessageSendsNothing(t *testing.T) {
	s := newServer(t)
	client := connectTo(t, Connection{Server: s.URL})
	secret := []byte("secret")
	for want, message := range map[string]Message{
		"Value is nil":        {Key: secret},
		"Value and Tombstone": {Value: secret, Tombstone: true},
		"not -1":              {Value: secret, Partition: proto.Int32(-1)},
		"not 1969":            {Value: secret, Timestamp: time.UnixMilli(-1).UTC()},
		"DeliverAt and Delay": {Value: secret, DeliverAt: time.Now(), Delay: time.Second},
	} {
		_, err := client.Publish(t.Context(), "t", Message{Value: secret}, message)
		if err == nil || !strings.Contains(err.Error(), "messages[1]") || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	if results, err := client.Publish(t.Context(), "t"); len(results) > 0 || err != nil || len(s.requests.all()) > 0 {
		t.Errorf("got %v and %v, after %d requests", results, err, len(s.requests.all()))
	}
}

func TestTooManyBytesSendNothing(t *testing.T) {
	s := newServer(t)
	half := Message{Value: make([]byte, maxPublishBytes/2)}
	_, err := connectTo(t, Connection{Server: s.URL}).Publish(t.Context(), "t", half, half)
	if err == nil || !strings.Contains(err.Error(), "32 MiB") || len(s.requests.all()) > 0 {
		t.Errorf("got %v, after %d requests", err, len(s.requests.all()))
	}
}

func TestMessagesOnTheWire(t *testing.T) {
	at := time.UnixMilli(1_900_000_000_000)
	for _, c := range []struct {
		message Message
		want    *subletv1.PublishMessage
	}{
		{Message{Key: []byte{}, Value: []byte{}, Delay: -1}, &subletv1.PublishMessage{Key: []byte{}, Value: []byte{}}},
		{Message{Tombstone: true, Delay: time.Hour}, &subletv1.PublishMessage{Delay: durationpb.New(time.Hour)}},
		{Message{Timestamp: at, DeliverAt: at}, &subletv1.PublishMessage{TimestampMs: proto.Int64(at.UnixMilli()), DeliverAt: timestamppb.New(at)}},
		{Message{Headers: []Header{{Key: "h"}, {Key: "\xff"}}}, &subletv1.PublishMessage{Headers: []*subletv1.Header{{Key: "h"}, {RawKey: []byte{0xff}}}}},
	} {
		if got := c.message.encode(); !proto.Equal(got, c.want) {
			t.Errorf("got %v, want %v", got, c.want)
		}
	}
}

func TestAPartialFailureSaysWhatIsInDoubt(t *testing.T) {
	s := newUnstartedServer(t)
	s.publish = func(*subletv1.PublishRequest) *subletv1.PublishResponse {
		return &subletv1.PublishResponse{Results: []*subletv1.PublishResult{
			{Offset: 7}, {Offset: -1, Error: "too large"}, {Offset: -1, Error: "no answer", InDoubt: true},
		}}
	}
	s.Start()
	client, message := connectTo(t, Connection{Server: s.URL}), Message{Value: []byte("v")}
	results, err := client.Publish(t.Context(), "t", message, message, message)
	var partial *PublishError
	if !errors.As(err, &partial) || results[0].Offset != 7 || !partial.Results[2].InDoubt {
		t.Fatalf("got %v and %v", results, err)
	}
	if want := "sublet: 1 of 3 messages were not written, and 1 of 3 messages may or may not have been written: too large"; err.Error() != want {
		t.Errorf("got %v", err)
	}
	if _, err := client.Publish(t.Context(), "t", message); err == nil {
		t.Error("it took three results for one message")
	}
	client.Close()
	if _, err := client.Publish(t.Context(), "t", message); err == nil || !strings.Contains(err.Error(), "closed") {
		t.Errorf("after Close, got %v", err)
	}
}
