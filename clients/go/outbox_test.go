package sublet

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestADrainWithNoAnswersEndsWithinItsBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := startOffline(t, Options{}, func(_ context.Context, job *Job) error { return errors.New(string(job.Value)) })
		const jobs = 8 * maxRequestsOut
		w.hand(jobs)
		startedAt := time.Now()
		if err := w.stop(); err != nil || w.Status().Counts != (Counts{Unsettled: jobs}) {
			t.Errorf("got %v and %+v", err, w.Status())
		}
		if took := time.Since(startedAt); took < settlePatience || took > settlePatience+answerPatience+windDown {
			t.Errorf("it took %v on the fake clock", took)
		}
	})
}
