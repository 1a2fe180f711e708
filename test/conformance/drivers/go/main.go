// The Go library's driver. See ../../README.md.
package main

import (
	"context"
	"encoding/json"
	"log"
	"os"
	"sync"
	"syscall"
	"time"

	"sublet.example/sublet"
)

type fields = map[string]any

var (
	startedAt = time.Now()
	reporting sync.Mutex
)

func report(is string, given fields) {
	if given == nil {
		given = fields{}
	}
	reporting.Lock()
	defer reporting.Unlock()
	given["is"], given["atMs"] = is, time.Since(startedAt).Seconds()*1000
	if err := json.NewEncoder(os.Stdout).Encode(given); err != nil {
		log.Fatal(err)
	}
}

type command struct {
	Do       string
	Options  json.RawMessage
	Topic    string
	Messages []message
	Atomic   bool
}

type driver struct {
	worker *sublet.Worker
	stop   context.CancelFunc
	client *sublet.Client
}

func main() {
	haltOnRace()
	var d driver
	for commands := json.NewDecoder(os.Stdin); commands.More(); {
		var c command
		if err := commands.Decode(&c); err != nil {
			log.Fatal(err)
		}
		if err := d.obey(c); err != nil {
			report("fatal", fields{"reason": err.Error()})
		}
	}
}

// haltOnRace starts the driver afresh so that a data race kills it, which fails the scenario.
// The detector reads its options only as a process starts.
func haltOnRace() {
	const halting = "halt_on_error=1"
	if os.Getenv("GORACE") == halting {
		return
	}
	self, err := os.Executable()
	if err == nil {
		err = os.Setenv("GORACE", halting)
	}
	if err == nil {
		err = syscall.Exec(self, os.Args, os.Environ())
	}
	log.Fatal(err)
}

func (d *driver) obey(c command) error {
	switch c.Do {
	case "work":
		return d.work(c.Options)
	case "pause":
		d.worker.Pause()
		report("paused", nil)
	case "resume":
		d.worker.Resume()
	case "stop":
		d.stop()
	case "open":
		openGate()
	case "publish":
		return d.publish(c)
	case "list":
		cases := fields{}
		for name, misbehaviour := range misbehaviours {
			cases[name] = misbehaviour.says
		}
		report("misbehaviours", fields{"cases": cases})
	default:
		log.Fatalf("there is no command %q", c.Do)
	}
	return nil
}

func (d *driver) work(raw json.RawMessage) error {
	options, decode, err := readOptions(raw)
	if err != nil {
		return err
	}
	options.OnEvent = reportEvent
	if options.BatchSize != 0 {
		d.worker, err = sublet.NewBatchWorker(options, sublet.DecodeBatch(decode, handleBatch))
	} else {
		d.worker, err = sublet.NewWorker(options, sublet.Decode(decode, handleJob))
	}
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	go func(worker *sublet.Worker) {
		if err := worker.Run(ctx); err != nil {
			report("fatal", fields{"reason": err.Error()})
		} else {
			report("stopped", nil)
		}
	}(d.worker)
	return nil
}

func reportEvent(event sublet.Event) {
	report(string(event.Kind), fields{"offset": event.Offset, "reason": event.Reason, "stuck": event.Count})
}
