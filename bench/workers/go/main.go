// Drains queues with the Go library, as bench/consumer.ts does with the TypeScript one.
// It reads one task from each line of standard input, and prints one result for each.
package main

import (
	"context"
	"encoding/json"
	"log"
	"os"
	"sync"
	"time"

	"sublet.example/sublet"
	"sublet.example/sublet/subletv1"
)

type task struct {
	Target      string
	Sources     []string
	Count       int
	Concurrency int
	BatchSize   int
}

type result struct {
	Seen       int64   `json:"seen"`
	Confirmed  int64   `json:"confirmed"`
	Seconds    float64 `json:"seconds"`
	CPUSeconds float64 `json:"cpuSeconds"`
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	// Workers stop when the next task comes, so that their leaving is not counted.
	var running sync.WaitGroup
	stopEarlier := func() {}
	for tasks := json.NewDecoder(os.Stdin); tasks.More(); {
		var t task
		if err := tasks.Decode(&t); err != nil {
			log.Fatal(err)
		}
		stopEarlier()
		running.Wait()
		ctx, stop := context.WithCancel(context.Background())
		stopEarlier = stop
		if err := json.NewEncoder(os.Stdout).Encode(t.drain(ctx, &running)); err != nil {
			log.Fatal(err)
		}
	}
	stopEarlier()
	running.Wait()
}

func (t task) drain(ctx context.Context, running *sync.WaitGroup) result {
	total := int64(t.Count * len(t.Sources))
	tally := newTally(total)
	var workers []*sublet.Worker
	for source, queue := range t.Sources {
		worker := must(t.newWorker(queue, tally, source*t.Count))
		workers = append(workers, worker)
		running.Go(func() {
			if err := worker.Run(ctx); err != nil {
				log.Fatal(err)
			}
		})
	}
	<-tally.all
	for acked(workers) < total {
		time.Sleep(time.Millisecond)
	}
	// Confirmed means stored in Kafka, as it does for the others.
	client := must(sublet.Connect(sublet.Connection{Server: t.Target}))
	defer client.Close()
	for _, queue := range t.Sources {
		for must(client.Admin.GetLag(ctx, &subletv1.GetLagRequest{Queue: queue})).TotalLag > 0 {
			time.Sleep(2 * time.Millisecond)
		}
	}
	return tally.result(acked(workers))
}

func (t task) newWorker(queue string, tally *tally, first int) (*sublet.Worker, error) {
	options := sublet.Options{
		Queue:       queue,
		Connection:  sublet.Connection{Server: t.Target},
		Concurrency: t.Concurrency,
		BatchSize:   t.BatchSize,
	}
	if t.BatchSize == 0 {
		return sublet.NewWorker(options, func(_ context.Context, job *sublet.Job) error {
			tally.note(first + numberOf(job.Value))
			return nil
		})
	}
	return sublet.NewBatchWorker(options, func(_ context.Context, jobs []*sublet.Job) error {
		for _, job := range jobs {
			tally.note(first + numberOf(job.Value))
		}
		return nil
	})
}

func acked(workers []*sublet.Worker) (sum int64) {
	for _, worker := range workers {
		sum += worker.Status().Counts.Acked
	}
	return sum
}
