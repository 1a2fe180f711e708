package sublet

import (
	"testing"

	"sublet.example/sublet/internal/wire"
	"sublet.example/sublet/subletv1"
)

func (w *watchedWorker) settleStream() *wire.SettleStream {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.channel.stream
}

func TestResumeKeepsASettleStreamThatWorks(t *testing.T) {
	w := start(t, newServer(t), NewWorker, Options{}, succeed)
	until(t, func() bool { return w.Status().Streaming })
	before := w.settleStream()
	w.Pause()
	w.Resume()
	w.saw(t, EventConnected, 2)
	if w.settleStream() != before || before.HasEnded() {
		t.Error("the stream was dropped")
	}
}

func TestASettleStreamThatIsReplacedStillGetsItsAnswers(t *testing.T) {
	s := newUnstartedServer(t)
	gate, open := newGate(t)
	s.failure = func(string) subletv1.LeaseFailureReason {
		<-gate
		return 0
	}
	s.Start()
	w := start(t, s, NewWorker, Options{}, succeed)
	until(t, func() bool { return w.Status().Streaming })
	before := w.settleStream()
	s.give("a")
	s.expect(t, "a ack")
	w.intake.preferred.Renew()
	until(t, func() bool { return w.settleStream() != before })
	open()
	until(t, func() bool { return before.HasEnded() && w.Status().Counts.Acked == 1 })
	s.expect(t, "a ack")
}
