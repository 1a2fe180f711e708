// A complete Sublet worker: go run . QUEUE. See docs/workers.md for the rules that it keeps.
package main

//go:generate npx --no -- buf generate

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"log"
	"math"
	"math/rand/v2"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "worker/gen/sublet/v1"
)

const (
	concurrency = 8
	leaseTime   = 6 * time.Second
	silence     = 15 * time.Second
)

// handle is your job. Returning nil acks the message, and an error retries it. ctx ends if the lease is lost.
func handle(ctx context.Context, lease *pb.Lease) error {
	return json.NewEncoder(os.Stdout).Encode(map[string]any{"partition": lease.Partition, "offset": lease.Offset, "value": string(lease.Value)})
}

type worker struct {
	client pb.DispatchServiceClient
	base   context.Context // carries the token, and outlives a stop
	held   sync.Map        // lease id to its job's context.CancelFunc
	jobs   sync.WaitGroup
}

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: go run . QUEUE")
	}
	w := &worker{client: connect(), base: context.Background()}
	if token := os.Getenv("SUBLET_TOKEN"); token != "" {
		w.base = metadata.AppendToOutgoingContext(w.base, "authorization", "Bearer "+token)
	}
	running, _ := signal.NotifyContext(w.base, os.Interrupt, syscall.SIGTERM)
	go w.extend()
	for failures := 1; running.Err() == nil; failures++ {
		answered, err := w.pull(running, os.Args[1])
		switch status.Code(err) {
		case codes.NotFound, codes.InvalidArgument, codes.PermissionDenied, codes.Unauthenticated:
			w.jobs.Wait()
			log.Fatal(err)
		}
		if answered {
			failures = 1
		}
		time.Sleep(backoff(failures))
	}
	w.jobs.Wait()
}

// pull runs one stream. The server's bound is the concurrency, so each lease starts at once.
func (w *worker) pull(running context.Context, queue string) (answered bool, err error) {
	ctx, cancel := context.WithCancel(running)
	defer cancel()
	watchdog := time.AfterFunc(silence, cancel)
	defer watchdog.Stop()
	stream, err := w.client.Pull(ctx, &pb.PullRequest{
		Queue: queue, MaxMessages: concurrency, LeaseDuration: durationpb.New(leaseTime), HeldLeaseIds: w.heldIDs(),
	})
	for err == nil {
		var response *pb.PullResponse
		if response, err = stream.Recv(); err != nil {
			break
		}
		answered = true
		watchdog.Reset(silence)
		for _, lease := range response.Leases {
			job, lose := context.WithCancel(w.base)
			w.held.Store(lease.Id, lose)
			w.jobs.Go(func() { w.work(job, lease); lose() })
		}
		for _, id := range response.LostLeaseIds {
			if lose, ok := w.held.LoadAndDelete(id); ok {
				lose.(context.CancelFunc)()
			}
		}
	}
	return answered, err
}

func (w *worker) work(job context.Context, lease *pb.Lease) {
	defer w.held.Delete(lease.Id)
	failure := handle(job, lease)
	why := ""
	for attempt := 1; attempt < 20; attempt++ {
		failures, err := w.settle([]string{lease.Id}, failure)
		if err != nil {
			why = err.Error()
		} else if len(failures) == 0 {
			return
		} else if why = failures[0].Message; failures[0].Reason != pb.LeaseFailureReason_LEASE_FAILURE_REASON_UNAVAILABLE {
			break
		}
		time.Sleep(backoff(attempt))
	}
	log.Printf("%s was not settled, and will come again: %s", lease.Id, why)
}

func (w *worker) settle(ids []string, failure error) ([]*pb.LeaseFailure, error) {
	ctx, cancel := context.WithTimeout(w.base, 20*time.Second)
	defer cancel()
	if failure != nil {
		response, err := w.client.Nack(ctx, &pb.NackRequest{LeaseIds: ids, Error: strings.ToValidUTF8(failure.Error(), "?")})
		return response.GetFailures(), err
	}
	response, err := w.client.Ack(ctx, &pb.AckRequest{LeaseIds: ids})
	return response.GetFailures(), err
}

// extend ignores failures: there is time for another try, and the stream reports a lease that is lost.
func (w *worker) extend() {
	for range time.Tick(leaseTime / 3) {
		if ids := w.heldIDs(); len(ids) > 0 {
			ctx, cancel := context.WithTimeout(w.base, leaseTime/3)
			_, _ = w.client.Extend(ctx, &pb.ExtendRequest{LeaseIds: ids, LeaseDuration: durationpb.New(leaseTime)})
			cancel()
		}
	}
}

func (w *worker) heldIDs() (ids []string) {
	for id := range w.held.Range {
		ids = append(ids, id.(string))
	}
	return ids
}

func backoff(failures int) time.Duration {
	most := min(3*time.Second, 50*time.Millisecond<<min(failures, 10))
	return most/2 + rand.N(most/2)
}

func connect() pb.DispatchServiceClient {
	server, secure := strings.CutPrefix(cmp.Or(os.Getenv("SUBLET_SERVER"), "127.0.0.1:7468"), "https://")
	creds, err := insecure.NewCredentials(), error(nil)
	if file := os.Getenv("SUBLET_CA"); file != "" {
		if creds, err = credentials.NewClientTLSFromFile(file, ""); err != nil {
			log.Fatal(err)
		}
	} else if secure {
		creds = credentials.NewTLS(&tls.Config{})
	}
	conn, err := grpc.NewClient(strings.TrimPrefix(server, "http://"), grpc.WithTransportCredentials(creds),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	if err != nil {
		log.Fatal(err)
	}
	return pb.NewDispatchServiceClient(conn)
}
