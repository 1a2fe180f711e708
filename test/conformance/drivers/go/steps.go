package main

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"runtime"
	"sync"
	"time"

	"sublet.example/sublet"
)

var (
	gate     = make(chan struct{})
	openGate = sync.OnceFunc(func() { close(gate) })
)

// handleJob returns its verdict, which ends its steps.
func handleJob(ctx context.Context, job *sublet.Job, value any) error {
	return follow(ctx, job, value, func(verdict error) error { return verdict })
}

// handleBatch gives each job's verdict to that job, and goes on.
func handleBatch(ctx context.Context, jobs []*sublet.Job, values []any) error {
	offsets := make([]int64, len(jobs))
	for i, job := range jobs {
		offsets[i] = job.Offset
	}
	report("batch", fields{"offsets": offsets})
	for i, job := range jobs {
		decide := func(verdict error) error {
			job.Decide(verdict)
			return nil
		}
		if err := follow(ctx, job, values[i], decide); err != nil {
			return err
		}
	}
	return nil
}

func follow(ctx context.Context, job *sublet.Job, value any, decide func(error) error) error {
	headers := [][]any{}
	for _, header := range job.Headers {
		headers = append(headers, []any{header.Key, header.Value})
	}
	offset := job.Offset
	report("started", fields{
		"topic": job.Topic, "partition": job.Partition, "offset": offset, "attempt": job.Attempt,
		"timestampMs": job.Timestamp.UnixMilli(), "key": job.Key, "headers": headers, "value": value,
	})
	var steps [][]any
	if text, ok := job.Header("steps"); ok {
		if err := json.Unmarshal(text, &steps); err != nil {
			log.Fatal(err)
		}
	}
	for _, step := range steps {
		number, _ := step[len(step)-1].(float64)
		text, _ := step[len(step)-1].(string)
		if step[0] == "until" && job.Attempt >= int(number) {
			break
		}
		var err error
		switch duration := milliseconds(int64(number)); step[0] {
		case "sleep":
			time.Sleep(duration)
		case "block":
			block(duration)
		case "wait":
			<-gate
		case "heed":
			<-ctx.Done()
			report("interrupted", fields{"offset": offset, "reason": context.Cause(ctx).Error()})
		case "throw":
			err = errors.New(text)
		case "retry":
			err = decide(sublet.RetryAfter(duration, nil))
		case "reject":
			err = decide(sublet.Reject(errors.New(text)))
		case "release":
			err = decide(sublet.Release())
		case "ack":
			job.Decide(nil)
		case "misbehave":
			err = misbehaviours[text].act(job)
		}
		if err != nil {
			return err
		}
	}
	report("ended", fields{"offset": offset})
	return nil
}

// block keeps its thread, without taking a core from the scenarios beside it.
func block(duration time.Duration) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	time.Sleep(duration)
}
