package sublet

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"
	"unicode/utf8"

	"sublet.example/sublet/internal/wire"
)

// A zero option means its default, so these say "none".
const (
	// NoPrefetch, as [Options.Prefetch], holds no lease that cannot start at once.
	NoPrefetch = -1
	// NoWait, as [Options.MaxWait], starts a batch with whatever has arrived.
	NoWait time.Duration = -1
)

const (
	maxConcurrency = 50_000
	maxWorkerID    = 256
	// maxLease is the most that the API's 32 bits of milliseconds can say, in whole days.
	maxLease   = 24 * 24 * time.Hour
	maxTimeout = 365 * 24 * time.Hour
	// never is later than any time in a worker's life, with room to add to it.
	never time.Duration = 1 << 62
)

// Options configure a worker. Only Queue is required.
type Options struct {
	// Queue is the name of the queue to work.
	Queue string
	// Connection says how to reach the server.
	Connection Connection
	// Concurrency is how many calls of the handler run at once. Default 10, or 1 for batches.
	// Together they can have at most 50,000 jobs.
	Concurrency int
	// Prefetch is how many more leases are held, so that the next job is at hand. At most 50,000, or
	// [NoPrefetch]. Default: a quarter of Concurrency, rounded down, or BatchSize for batches.
	Prefetch int
	// Timeout is the longest that one call of the handler may take. Then its context ends with
	// [ErrTimeout], and the call has failed whatever it returns. A handler that goes on loses its
	// place 5 s later. Default: until the queue's maxLease.
	Timeout time.Duration
	// Lease is the length of each lease and extension, and so how long a dead worker's jobs wait.
	// From 100 ms. Default: the queue's.
	Lease time.Duration
	// MaxBytes bounds the bytes of the messages held at once. Default 16 MiB, at most 1 GiB.
	MaxBytes int64
	// WaitForCommit keeps sending each ack until Kafka has stored it.
	WaitForCommit bool
	// WorkerID is a label for operators, of at most 256 characters. Default HOST-PID.
	WorkerID string

	// BatchSize is the most jobs in one call of a [BatchHandler]. Default 100.
	BatchSize int
	// MaxWait is how long a free [BatchHandler] waits for its batch to fill, or [NoWait]. It never
	// waits for more than a quarter of the lease. Default 50 ms.
	MaxWait time.Duration

	// Logger is told of trouble, but never of a message's content. Default: [slog.Default].
	Logger *slog.Logger
	// OnEvent is called for each event in turn, on a goroutine of its own. If it or the Logger falls
	// 10,000 events behind, later ones are dropped, and the log says how many.
	OnEvent func(Event)
}

// settings are options that have been checked, with their defaults filled in and no negative values.
type settings struct {
	Options
	wire wire.Config
	// full is the window while all is well.
	full windowSize
	// prefetchWait is how long a lease may wait for a place before the worker stops prefetching.
	prefetchWait time.Duration
}

func checkRange[N int | int64 | time.Duration](name string, value, least, most N) error {
	if value < least || value > most {
		return fmt.Errorf("sublet: %s must be from %v to %v, not %v", name, least, most, value)
	}
	return nil
}

func (o Options) forJobs() (settings, error) {
	if o.BatchSize != 0 || o.MaxWait != 0 {
		return settings{}, fmt.Errorf("sublet: BatchSize (%d) and MaxWait (%v) are only for WorkBatch and NewBatchWorker", o.BatchSize, o.MaxWait)
	}
	isPrefetchChosen := o.Prefetch != 0
	o.BatchSize = 1
	o.Concurrency = cmp.Or(o.Concurrency, 10)
	o.Prefetch = cmp.Or(o.Prefetch, o.Concurrency/4)
	s, err := o.resolve()
	s.full.prefetch = s.Prefetch
	if !isPrefetchChosen {
		// Jobs that take this long gain nothing from a prefetch that nobody asked for.
		s.prefetchWait = time.Second
	}
	return s, err
}

// forBatches declares no prefetch to the server, because those leases are the next batch, which must fill.
func (o Options) forBatches() (settings, error) {
	o.BatchSize = cmp.Or(o.BatchSize, 100)
	o.Concurrency = cmp.Or(o.Concurrency, 1)
	o.Prefetch = cmp.Or(o.Prefetch, o.BatchSize)
	o.MaxWait = cmp.Or(o.MaxWait, 50*time.Millisecond)
	return o.resolve()
}

func (o Options) resolve() (settings, error) {
	if o.Prefetch == NoPrefetch {
		o.Prefetch = 0
	}
	if o.MaxWait == NoWait {
		o.MaxWait = 0
	}
	if o.WorkerID == "" {
		host, _ := os.Hostname()
		o.WorkerID = fmt.Sprintf("%.200s-%d", cmp.Or(validText(host), "unknown"), os.Getpid())
	}
	o.Logger = cmp.Or(o.Logger, slog.Default())
	if err := o.check(); err != nil {
		return settings{}, err
	}
	config, err := o.Connection.resolve()
	full := windowSize{maxMessages: o.Concurrency*o.BatchSize + o.Prefetch}
	return settings{Options: o, wire: config, full: full, prefetchWait: never}, err
}

func (o Options) check() error {
	switch {
	case o.Queue == "":
		return errors.New("sublet: Queue is required")
	case !utf8.ValidString(o.Queue):
		return fmt.Errorf("sublet: Queue must be UTF-8, not %q", o.Queue)
	case !utf8.ValidString(o.WorkerID) || utf8.RuneCountInString(o.WorkerID) > maxWorkerID:
		return fmt.Errorf("sublet: WorkerID must be at most %d characters of UTF-8, not %q", maxWorkerID, o.WorkerID)
	}
	return cmp.Or(
		checkRange("Concurrency", o.Concurrency, 1, maxConcurrency),
		checkRange("BatchSize", o.BatchSize, 1, maxConcurrency),
		checkRange("BatchSize times Concurrency", int64(o.BatchSize)*int64(o.Concurrency), 1, maxConcurrency),
		checkRange("Prefetch", o.Prefetch, 0, maxConcurrency),
		checkRange("MaxWait", o.MaxWait, 0, maxLease),
		// Each of these may stay zero.
		checkRange("Timeout", cmp.Or(o.Timeout, maxTimeout), time.Millisecond, maxTimeout),
		checkRange("Lease", cmp.Or(o.Lease, maxLease), 100*time.Millisecond, maxLease),
		checkRange("MaxBytes", cmp.Or(o.MaxBytes, 1), 1, 1<<30),
	)
}
