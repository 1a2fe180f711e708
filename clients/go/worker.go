package sublet

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"sublet.example/sublet/internal/lease"
	"sublet.example/sublet/subletv1"
)

// A drain that has waited this long for handlers says so.
const slowDrainAfter = 3 * time.Second

// A Worker takes messages from one queue, and gives each to its handler. It is running or paused, then
// stopping, then stopped. Only a running one takes messages, but in every state the jobs that have started
// get their extensions and verdicts. Its methods may be called from any goroutine, a handler's included.
type Worker struct {
	settings settings
	reporter reporter
	channel  settleChannel

	// Run sets these before it starts anything.
	startedAt time.Time
	// values has those of Run's context, and never ends.
	values context.Context
	// life ends once the worker has drained, and ends all that tasks waits for.
	life  context.Context
	tasks sync.WaitGroup

	// mu guards the rest, with all the parts and the held jobs. No code of the user's runs under it.
	mu      sync.Mutex
	hasRun  bool
	state   State
	refusal error
	held    heldJobs
	line    line
	places  places
	stuck   int
	counts  Counts
	// received counts the leases so far.
	received uint64
	intake   intake
	tap      tap
	window   window
	runner   runner
	keeper   keeper
	outbox   outbox
}

func newWorker(s settings) *Worker {
	w := &Worker{settings: s, state: StateRunning}
	w.reporter.settings = &w.settings
	w.window = window{settings: &w.settings, patience: never}
	w.keeper.w = w
	w.channel.w = w
	w.intake.init(w)
	w.tap.init(w)
	w.outbox.init(w)
	return w
}

// Run works the queue until ctx ends. Then it drains: it takes no more, releases what has not started,
// waits for running handlers and their verdicts, and returns nil. It can be called once.
//
// A server that is away is waited for. Only the server's own refusal, as of an unknown queue or a bad
// token, makes Run drain by itself. It then returns an error that wraps a *connect.Error.
//
// A drain waits for a handler as long as its lease lasts and [Options.Timeout] allows, and 5 s more.
// Each verdict is tried for 60 s. No goroutine or connection is left behind, except for handlers
// that ignore their contexts, of which there are at most Concurrency + 1,000.
func (w *Worker) Run(ctx context.Context) error {
	w.mu.Lock()
	if w.hasRun {
		w.mu.Unlock()
		return errors.New("sublet: Run has been called on this worker before")
	}
	w.hasRun, w.startedAt, w.values = true, time.Now(), context.WithoutCancel(ctx)
	w.reporter.ctx = w.values
	life, endLife := context.WithCancel(w.values)
	w.life = life
	w.keeper.start()
	if ctx.Err() != nil {
		w.stop()
	}
	w.mu.Unlock()

	defer context.AfterFunc(ctx, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.stop()
	})()
	w.tap.run()
	w.drain()
	endLife()
	w.intake.disconnect()
	w.tasks.Wait()

	w.mu.Lock()
	w.runner.close()
	w.outbox.linger.clear()
	w.state = StateStopped
	err := w.refusal
	w.mu.Unlock()
	w.reporter.close()
	return err
}

// Pause takes no more messages, and releases those that have not started. Running jobs go on.
// It returns once the stream is closed, which takes about a second at most.
func (w *Worker) Pause() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.state == StateRunning {
		w.setState(StatePaused)
	}
	for w.state != StateRunning && w.tap.isOn {
		w.tap.changed.Wait()
	}
}

// Resume undoes Pause. It does nothing to a worker that is not paused.
func (w *Worker) Resume() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.state == StatePaused {
		w.setState(StateRunning)
		w.runner.fill()
	}
}

func (w *Worker) stop() {
	if w.state == StateRunning || w.state == StatePaused {
		w.setState(StateStopping)
	}
}

func (w *Worker) setState(state State) {
	w.state = state
	w.tap.changed.Broadcast()
}

func (w *Worker) refused(err error) {
	w.refusal = fmt.Errorf("sublet: the worker for queue %q at %v has stopped: %w", w.settings.Queue, w.settings.wire.URL, err)
	w.stop()
}

// drain returns when every job has been settled. Handlers whose leases are lost may never end.
func (w *Worker) drain() {
	w.mu.Lock()
	defer w.mu.Unlock()
	tellsAt := w.now() + slowDrainAfter
	for givesUpAt := never; len(w.held) > 0; w.pass(minTick) {
		if w.now() >= tellsAt && w.places.taken > 0 {
			tellsAt = never
			w.reporter.tell(Event{Kind: eventSlowDrain, Count: w.places.taken})
		}
		if w.held.countLive() > 0 {
			givesUpAt = never
		} else if givesUpAt = min(givesUpAt, w.now()+windDown); w.now() >= givesUpAt {
			for _, job := range w.held {
				w.end(job, released)
			}
		}
	}
}

// pass lets go of the lock for a while.
func (w *Worker) pass(duration time.Duration) {
	w.mu.Unlock()
	time.Sleep(duration)
	w.mu.Lock()
}

func (w *Worker) now() time.Duration {
	return time.Since(w.startedAt)
}

func (w *Worker) hasJobToStart() bool {
	return w.state == StateRunning && w.places.taken < w.settings.Concurrency && len(w.line.waiting()) > 0
}

// receive takes one response of a stream, with a job for each of its leases. A stream that has been closed can still bring one.
func (w *Worker) receive(response *subletv1.PullResponse, jobs []heldJob, isOpen bool) {
	now := w.now()
	for i := range jobs {
		job, duration := &jobs[i], jobs[i].lease.Duration()
		w.received++
		job.serial, job.receivedAt, job.renewAt, job.expiresAt = w.received, now, now+duration/3, now+duration
		w.held.add(job)
		if isOpen {
			w.line.add(job)
		} else {
			w.end(job, released)
		}
	}
	if response.RateLimit != nil {
		w.runner.followRate(*response.RateLimit)
	}
	if len(response.LostLeaseIds) > 0 {
		w.keeper.loseAll(response.LostLeaseIds)
	}
	if len(jobs) > 0 {
		w.tap.leasesArrived(now)
		w.keeper.tickWithin(jobs[0].lease.Duration() / 10)
	} else if w.settings.OnEvent != nil {
		w.reporter.tell(Event{Kind: EventIdle, IdleReason: response.IdleReason, Reason: response.IdleDetail})
	}
	w.runner.fill()
}

func jobsFor(leases []lease.Lease) []heldJob {
	jobs := make([]heldJob, len(leases))
	for i := range leases {
		jobs[i].lease = leases[i]
	}
	return jobs
}

// end gives a job its verdict, unless it has one. A lost lease can still be acked, but cannot be
// nacked. Releasing it frees its key after a Seek.
func (w *Worker) end(job *heldJob, result *outcome) {
	if job.stage == stageEnded {
		return
	}
	if job.stage == stageWaiting {
		w.line.hasGaps = true
	}
	if job.isLost && result != acked {
		result = released
	}
	job.stage = stageEnded
	w.outbox.add(job, result)
}

func (w *Worker) releaseWaiting() {
	for _, job := range w.held {
		if job.stage == stageWaiting {
			w.end(job, released)
		}
	}
}

func (w *Worker) reportFailure(job *heldJob, result *outcome) {
	if result.failure == nil {
		return
	}
	reason := result.verdict.Reason
	if crash, ok := result.failure.(*PanicError); ok && reason == "" {
		reason = crash.Error()
	}
	w.reporter.tell(Event{Kind: EventFailed, Err: result.failure, Reason: reason}.about(job))
}

// settled takes the server's answer to a verdict. failure is empty if the verdict counted.
func (w *Worker) settled(job *heldJob, verb Verb, failure string) {
	w.held.remove(job)
	switch {
	case job.isLost && verb == VerbRelease:
	case failure == "":
		w.counts.confirm(verb)
	default:
		w.counts.Unsettled++
		w.reporter.tell(Event{Kind: EventUnsettled, Verb: verb, Reason: failure}.about(job))
	}
}
