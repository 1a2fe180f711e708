package sublet

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/connect"

	"sublet.example/sublet/subletv1"
)

// newLimitedServer is not started yet. It counts the connections that are made to it.
func newLimitedServer(t *testing.T, streams int) (*scriptedServer, *atomic.Int32) {
	s, made := newUnstartedServer(t), new(atomic.Int32)
	s.Config.Protocols.SetHTTP1(true)
	s.Config.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: streams}
	s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			made.Add(1)
		}
	}
	s.publish = func(*subletv1.PublishRequest) *subletv1.PublishResponse {
		return &subletv1.PublishResponse{Results: []*subletv1.PublishResult{{}}}
	}
	return s, made
}

func publishAtOnce(t *testing.T, client *Client, calls int) {
	var sent sync.WaitGroup
	for range calls {
		sent.Go(func() {
			if _, err := client.Publish(t.Context(), "t", Message{Value: []byte("v")}); err != nil {
				t.Error(err)
			}
		})
	}
	sent.Wait()
}

func TestCallsBeyondTheLimitWaitAndShareFewConnections(t *testing.T) {
	const calls = 300
	for _, c := range []struct {
		version        string
		streams, conns int
	}{{"2", 1, 2}, {"2", 8, 1}, {"1.1", 0, 64}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			s, made := newLimitedServer(t, c.streams)
			s.Start()
			publishAtOnce(t, connectTo(t, Connection{Server: s.URL, HTTPVersion: c.version}), calls)
			if int(made.Load()) > c.conns || s.calls("Publish") != calls {
				t.Errorf("%d calls came on %d connections", s.calls("Publish"), made.Load())
			}
		})
	}
}

func TestWaitingCallsOutlastAnyNumberOfConnections(t *testing.T) {
	const calls = 40
	s, _ := newLimitedServer(t, 1)
	handler := s.Config.Handler
	s.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close") // This sends GOAWAY.
		handler.ServeHTTP(w, r)
	})
	s.Start()
	publishAtOnce(t, connectTo(t, Connection{Server: s.URL}), calls)
	if got := s.calls("Publish"); got != calls {
		t.Errorf("%d calls came", got)
	}
}

func TestACallWaitsForRoomOnlyUntilItsDeadline(t *testing.T) {
	const streams = 8
	s, made := newLimitedServer(t, streams)
	s.Start()
	client := connectTo(t, Connection{Server: s.URL})
	// Each round starts while net/http may still count the cancelled streams of the one before.
	for range 20 {
		pulls, cancelPulls := context.WithCancel(t.Context())
		for range streams {
			if _, err := client.Dispatch.Pull(pulls, &subletv1.PullRequest{Queue: "q"}); err != nil {
				t.Fatal(err)
			}
		}
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
		_, err := client.Dispatch.Ack(ctx, new(subletv1.AckRequest))
		cancel()
		cancelPulls()
		if connect.CodeOf(err) != connect.CodeDeadlineExceeded {
			t.Fatalf("got %v", err)
		}
	}
	publishAtOnce(t, client, streams)
	if made.Load() != 1 || s.calls("Ack") > 0 {
		t.Errorf("there were %d connections and %d acks", made.Load(), s.calls("Ack"))
	}
}

func TestStreamsAndVerdictsCannotStarveExtensions(t *testing.T) {
	const jobs = 40
	for _, streams := range []int{1, 2, 8} {
		t.Run(fmt.Sprint(streams), func(t *testing.T) {
			s, made := newLimitedServer(t, streams)
			gate, open := newGate(t)
			defer open()
			handler := s.Config.Handler
			var nacksHeld atomic.Int32
			s.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if strings.HasSuffix(r.URL.Path, "/Settle") {
					<-r.Context().Done()
					return
				}
				if strings.HasSuffix(r.URL.Path, "/Nack") {
					nacksHeld.Add(1)
					<-gate
				}
				handler.ServeHTTP(w, r)
			})
			s.Start()
			w := start(t, s, NewWorker, Options{}, func(_ context.Context, job *Job) error {
				if job.Offset == 0 {
					<-gate
				}
				return errors.New(string(job.Value))
			})
			ids := make([]string, jobs)
			for i := range ids {
				ids[i] = fmt.Sprint(i)
			}
			s.give(ids...)
			w.saw(t, EventFailed, jobs-1)
			until(t, func() bool { return int(nacksHeld.Load()) >= max(1, streams-2) })
			w.mu.Lock()
			w.held[0].renewAt = 0
			w.mu.Unlock()
			until(t, func() bool { return s.calls("Extend") > 0 })
			if held, conns := nacksHeld.Load(), made.Load(); int(held) > streams || conns > 4 {
				t.Errorf("%d nacks came first, and there were %d connections", held, conns)
			}
			open()
			until(t, func() bool { return w.Status().Counts.Retried == jobs })
		})
	}
}

func TestASettleStreamWaitsForTheRoomOfOneThatWasCancelled(t *testing.T) {
	s, _ := newLimitedServer(t, 1)
	s.Start()
	client := connectTo(t, Connection{Server: s.URL})
	publishAtOnce(t, client, 1)
	for range 40 {
		ctx, cancel := context.WithCancel(t.Context())
		stream, err := client.Dispatch.Settle(ctx)
		if err == nil {
			extend := &subletv1.SettleRequest_Extend{Extend: new(subletv1.ExtendRequest)}
			_ = stream.Send(&subletv1.SettleRequest{Settlement: extend}) // Receive has its error.
			_, err = stream.Receive()
		}
		cancel()
		if err != nil {
			t.Fatal(err)
		}
	}
}
