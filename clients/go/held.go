package sublet

import (
	"slices"
	"time"

	"sublet.example/sublet/internal/lease"
)

type stage uint8

const (
	stageWaiting stage = iota
	stageRunning
	// stageEnded lasts from the verdict until the server has answered it.
	stageEnded
)

// heldJob is a lease with the worker's notes on it. Times count from the worker's start.
type heldJob struct {
	// These two never change, and may be read without the worker's lock.
	lease  lease.Lease
	serial uint64

	// call is the handler's call that has the job, if there is one.
	call *call
	// decision is where that call decides for the job. Only a jobRunner sets it.
	decision   *decision
	receivedAt time.Duration
	// renewAt is when to extend the lease next, which leaves time for two more tries.
	renewAt time.Duration
	// expiresAt is by this worker's reckoning. Once the lease is lost, it is when that happened.
	expiresAt time.Duration
	// index is kept by heldJobs.
	index  int32
	stage  stage
	isLost bool
}

// heldJobs are those that have not been settled, in no order. A map's upkeep would be most of the cost of a quick job.
type heldJobs []*heldJob

func (h *heldJobs) add(job *heldJob) {
	job.index = int32(len(*h))
	*h = append(*h, job)
}

func (h *heldJobs) remove(job *heldJob) {
	jobs, end := *h, len(*h)-1
	jobs[end].index = job.index
	jobs[job.index] = jobs[end]
	jobs[end] = nil
	*h = jobs[:end]
}

// countLive counts the leases that are not known to be lost.
func (h heldJobs) countLive() int {
	live := 0
	for _, job := range h {
		if !job.isLost {
			live++
		}
	}
	return live
}

// A line has the jobs that wait for a place, oldest first.
type line struct {
	jobs []*heldJob
	head int
	// hasGaps is set when some have ended without starting.
	hasGaps bool
}

func (l *line) add(job *heldJob) {
	if len(l.jobs) == cap(l.jobs) && l.head >= len(l.jobs)/2 {
		l.jobs, l.head = slices.Delete(l.jobs, 0, l.head), 0
	}
	l.jobs = append(l.jobs, job)
}

// waiting is valid until the line next changes.
func (l *line) waiting() []*heldJob {
	if l.hasGaps {
		l.closeGaps()
	}
	return l.jobs[l.head:]
}

func (l *line) closeGaps() {
	l.jobs = slices.DeleteFunc(l.jobs, func(job *heldJob) bool { return job == nil || job.stage != stageWaiting })
	l.head, l.hasGaps = 0, false
}

// start takes the oldest job, of which there must be one.
func (l *line) start() *heldJob {
	job := l.waiting()[0]
	l.jobs[l.head] = nil
	l.head++
	job.stage = stageRunning
	return job
}
