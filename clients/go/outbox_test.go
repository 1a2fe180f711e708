package sublet

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"sublet.example/sublet/internal/lease"
	"sublet.example/sublet/subletv1"
)

// A token that never comes makes every call wait for its deadline, with no network, so the clock can be fake.
func TestADrainWithNoAnswersEndsWithinItsBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		token := func(ctx context.Context) (string, error) {
			<-ctx.Done()
			return "", ctx.Err()
		}
		options := Options{Queue: "q", Logger: slog.New(slog.DiscardHandler), Connection: Connection{TokenFunc: token}}
		w, err := NewWorker(options, func(_ context.Context, job *Job) error { return errors.New(string(job.Value)) })
		if err != nil {
			t.Fatal(err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		ended := make(chan error)
		go func() { ended <- w.Run(ctx) }()
		synctest.Wait()

		const jobs = 8 * maxRequestsOut
		response := new(subletv1.PullResponse)
		for i := range jobs {
			response.Leases = append(response.Leases, &subletv1.Lease{Value: fmt.Append(nil, i), DurationMs: 600_000})
		}
		leases, _ := lease.AppendAll(nil, response)
		w.mu.Lock()
		w.receive(response, jobsFor(leases), true)
		w.mu.Unlock()
		synctest.Wait()
		startedAt := time.Now()
		cancel()
		if err := <-ended; err != nil || w.Status().Counts != (Counts{Unsettled: jobs}) {
			t.Errorf("got %v and %+v", err, w.Status())
		}
		if took := time.Since(startedAt); took < settlePatience || took > settlePatience+answerPatience+windDown {
			t.Errorf("it took %v on the fake clock", took)
		}
	})
}
