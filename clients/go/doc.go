// Package sublet works the queues of a Sublet server, and publishes to its topics.
//
//	err := sublet.Work(ctx, sublet.Options{Queue: "orders", Concurrency: 32}, func(ctx context.Context, job *sublet.Job) error {
//		return ship(ctx, job.Value)
//	})
//
// A handler that returns nil acks its message, and one that returns an error retries it. [Reject],
// [RetryAfter] and [Release] decide otherwise. A message can be delivered more than once, so make
// handlers safe to repeat.
//
// [WorkBatch] hands a handler many jobs at once. [NewWorker] gives a worker that can be paused and
// watched. [Connect] gives a client that publishes, and has the generated clients for the rest of the API.
package sublet
