package main

import (
	"log"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// tally counts distinct messages, and keeps the clock from the first of them.
type tally struct {
	marks []atomic.Bool
	seen  atomic.Int64
	all   chan struct{}

	first     sync.Once
	startedAt time.Time
	cpuBefore time.Duration
}

func newTally(total int64) *tally {
	return &tally{marks: make([]atomic.Bool, total), all: make(chan struct{})}
}

func (t *tally) note(number int) {
	t.first.Do(func() { t.startedAt, t.cpuBefore = time.Now(), cpuTime() })
	if !t.marks[number].Swap(true) && t.seen.Add(1) == int64(len(t.marks)) {
		close(t.all)
	}
}

func (t *tally) result(confirmed int64) result {
	return result{t.seen.Load(), confirmed, time.Since(t.startedAt).Seconds(), (cpuTime() - t.cpuBefore).Seconds()}
}

// numberOf reads the decimal number with which a value starts. A dot ends it.
func numberOf(value []byte) (number int) {
	for _, digit := range value {
		if digit == '.' {
			break
		}
		number = number*10 + int(digit-'0')
	}
	return number
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		log.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
