package sublet

// State is where a worker is in its life.
type State string

const (
	// StateNew is a worker before Run.
	StateNew State = "new"
	// StateRunning is the only state in which it takes messages.
	StateRunning State = "running"
	// StatePaused lasts from Pause to Resume.
	StatePaused State = "paused"
	// StateStopping lasts while it drains.
	StateStopping State = "stopping"
	// StateStopped is final.
	StateStopped State = "stopped"
)

// Status is one look at a worker.
type Status struct {
	State     State
	Connected bool
	// Streaming says that verdicts go over a Settle stream at the moment, and not as unary calls.
	Streaming bool
	// Running counts the handlers that have a place.
	Running int
	// Stuck counts those of them that go on although their jobs are gone.
	Stuck int
	// Abandoned counts the handlers that ignored their timeout, lost their place, and still run.
	// It is at most 1,000. Any more keep their places, and are stuck.
	Abandoned int
	// Held counts the leases that are waiting, running or being settled.
	Held   int
	Counts Counts
}

// Counts has the verdicts that the server has confirmed, and the leases that went wrong, since the start.
type Counts struct {
	Acked, Retried, Rejected, Released int64
	Lost, Unsettled                    int64
}

// Status may be called at any time, from any goroutine.
func (w *Worker) Status() Status {
	w.mu.Lock()
	defer w.mu.Unlock()
	status := Status{
		State:     w.state,
		Connected: w.intake.isConnected,
		Streaming: w.channel.provenStream() != nil,
		Running:   w.places.taken,
		Stuck:     w.stuck,
		Abandoned: w.places.abandoned,
		Held:      len(w.held),
		Counts:    w.counts,
	}
	if !w.hasRun && w.state == StateRunning {
		status.State = StateNew
	}
	return status
}

func (c *Counts) confirm(verb Verb) {
	switch verb {
	case VerbAck:
		c.Acked++
	case VerbRetry:
		c.Retried++
	case VerbReject:
		c.Rejected++
	case VerbRelease:
		c.Released++
	}
}
