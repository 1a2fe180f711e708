package sublet

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"connectrpc.com/connect"

	"sublet.example/sublet/subletv1"
)

// scriptedServer sends what a test gives it, and notes what comes back. It stands in for a server only
// where a real one cannot be made to do the thing on cue. The conformance suite has the rest.
type scriptedServer struct {
	subletv1.UnimplementedDispatchServiceHandler
	*httptest.Server
	responses chan *subletv1.PullResponse
	// failure, if set, says which acks fail.
	failure func(id string) subletv1.LeaseFailureReason
	publish func(*subletv1.PublishRequest) *subletv1.PublishResponse

	// verdicts has "ID verb", with the reason after it if there is one.
	verdicts record[string]
	requests record[*http.Request]
}

// record is a list that many goroutines add to.
type record[T any] struct {
	mu    sync.Mutex
	items []T
}

func (r *record[T]) add(item T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.items = append(r.items, item)
}

func (r *record[T]) all() []T {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.items)
}

// newUnstartedServer speaks HTTP/2 in the clear, unless the test changes that.
func newUnstartedServer(t *testing.T) *scriptedServer {
	s := &scriptedServer{responses: make(chan *subletv1.PullResponse, 100)}
	_, handler := subletv1.NewDispatchServiceHandler(s)
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.add(r.Clone(context.Background()))
		w.Header().Set("Sublet-Server", "1")
		handler.ServeHTTP(w, r)
	}))
	s.Config.Protocols = new(http.Protocols)
	s.Config.Protocols.SetUnencryptedHTTP2(true)
	s.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	t.Cleanup(s.Close)
	return s
}

func newServer(t *testing.T) *scriptedServer {
	s := newUnstartedServer(t)
	s.Start()
	return s
}

// give sends a lease for each value, which is also its id.
func (s *scriptedServer) give(values ...string) {
	response := new(subletv1.PullResponse)
	for i, value := range values {
		lease := &subletv1.Lease{Id: value, Topic: "t", Offset: int64(i), Value: []byte(value), Attempt: 1, DurationMs: 600_000}
		response.Leases = append(response.Leases, lease)
	}
	s.responses <- response
}

func (s *scriptedServer) lose(ids ...string) {
	s.responses <- &subletv1.PullResponse{LostLeaseIds: ids}
}

// expect waits for as many verdicts as are wanted, and compares them in any order.
func (s *scriptedServer) expect(t *testing.T, want ...string) {
	t.Helper()
	until(t, func() bool { return len(s.verdicts.all()) >= len(want) })
	if got := slices.Sorted(slices.Values(s.verdicts.all())); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("the verdicts are %q, want %q", got, want)
	}
}

func (s *scriptedServer) Pull(ctx context.Context, request *subletv1.PullRequest, stream *connect.ServerStream[subletv1.PullResponse]) error {
	if request.Queue != "q" {
		return connect.NewError(connect.CodeNotFound, fmt.Errorf("there is no queue %q", request.Queue))
	}
	for response := new(subletv1.PullResponse); stream.Send(response) == nil; {
		select {
		case response = <-s.responses:
		case <-ctx.Done():
			return nil
		}
	}
	return nil
}

func (s *scriptedServer) Ack(_ context.Context, request *subletv1.AckRequest) (*subletv1.AckResponse, error) {
	response := new(subletv1.AckResponse)
	for _, id := range request.GetLeaseIds() {
		s.verdicts.add(id + " ack")
		if s.failure == nil {
			continue
		}
		if reason := s.failure(id); reason != 0 {
			response.Failures = append(response.Failures, &subletv1.LeaseFailure{LeaseId: id, Reason: reason})
		}
	}
	return response, nil
}

func (s *scriptedServer) Nack(_ context.Context, request *subletv1.NackRequest) (*subletv1.NackResponse, error) {
	verb := strings.ToLower(strings.TrimPrefix(request.GetAction().String(), "NACK_ACTION_"))
	if request.GetDelay() != nil {
		verb += " in " + request.Delay.AsDuration().String()
	}
	for _, id := range request.GetLeaseIds() {
		s.verdicts.add(strings.TrimSpace(id + " " + verb + " " + request.Error))
	}
	return new(subletv1.NackResponse), nil
}

func (s *scriptedServer) Extend(context.Context, *subletv1.ExtendRequest) (*subletv1.ExtendResponse, error) {
	return new(subletv1.ExtendResponse), nil
}

// calls counts the requests for one method.
func (s *scriptedServer) calls(method string) int {
	return len(slices.DeleteFunc(s.requests.all(), func(r *http.Request) bool { return !strings.HasSuffix(r.URL.Path, "/"+method) }))
}

func (s *scriptedServer) Settle(ctx context.Context, stream *connect.BidiStream[subletv1.SettleRequest, subletv1.SettleResponse]) error {
	for {
		request, err := stream.Receive()
		if err != nil {
			return err
		}
		acks, _ := s.Ack(ctx, request.GetAck())
		_, _ = s.Nack(ctx, request.GetNack())
		if err := stream.Send(&subletv1.SettleResponse{RequestId: request.RequestId, Failures: acks.Failures}); err != nil {
			return err
		}
	}
}

func (s *scriptedServer) Publish(_ context.Context, request *subletv1.PublishRequest) (*subletv1.PublishResponse, error) {
	return s.publish(request), nil
}
