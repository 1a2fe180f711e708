package sublet

import (
	"context"
	"fmt"
	"testing"
	"time"
)

func TestAbandonedHandlersAreBounded(t *testing.T) {
	s := newServer(t)
	gate, open := newGate(t)
	ids := make([]string, maxAbandoned+3)
	for i := range ids {
		ids[i] = fmt.Sprint(i)
	}
	w := start(t, s, NewWorker, Options{Concurrency: len(ids), Timeout: time.Millisecond}, func(context.Context, *Job) error {
		<-gate
		return nil
	})
	s.give(ids...)
	want := Status{State: StateRunning, Connected: true, Streaming: true, Counts: Counts{Retried: int64(len(ids))}}
	want.Running, want.Stuck, want.Abandoned = 3, 3, maxAbandoned
	until(t, func() bool { return w.Status() == want })
	open()
	want.Running, want.Stuck, want.Abandoned = 0, 0, 0
	until(t, func() bool { return w.Status() == want })
}
