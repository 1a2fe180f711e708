package main

import (
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"strings"

	"sublet.example/sublet"
)

// A misbehaviour is something that a Go handler can do at its worst.
type misbehaviour struct {
	// says has the words that its nack must have. With none, the job is acked.
	says []string
	act  func(*sublet.Job) error
}

func returning(err error, says ...string) misbehaviour {
	return misbehaviour{says, func(*sublet.Job) error { return err }}
}

func panicking(value any, says ...string) misbehaviour {
	return misbehaviour{says, func(*sublet.Job) error { panic(value) }}
}

type trap struct{}

func (trap) Error() string { panic("a trap") }

type exit struct{}

func (exit) Error() string {
	runtime.Goexit()
	return ""
}

type circle struct{}

func (circle) Error() string   { return "round and round" }
func (c circle) Unwrap() error { return c }

type list []string

func (l list) Error() string { return strings.Join(l, " and ") }

func mapInItself() any {
	inner := map[string]any{}
	inner["self"] = inner
	return inner
}

var misbehaviours = map[string]misbehaviour{
	"a panic":                        panicking("out of stock", "panic: out of stock"),
	"a panic with nil":               panicking(nil, "panic", "nil"),
	"a panic with an error":          panicking(fs.ErrNotExist, "file does not exist"),
	"a panic with a map in itself":   panicking(mapInItself(), "map[string]"),
	"a panic with a trap":            panicking(trap{}, "main.trap"),
	"a panic with an exit":           panicking(exit{}, "Goexit"),
	"a nil pointer as an error":      returning((*fs.PathError)(nil), "nil *fs.PathError"),
	"an Error method that panics":    returning(trap{}, "main.trap", "panics"),
	"an Error method that exits":     returning(exit{}, "Goexit"),
	"a circle of causes":             returning(circle{}, "round and round"),
	"an error that is no map key":    returning(list{"this", "that"}, "this and that"),
	"an error with no text":          returning(errors.New(""), "no message"),
	"joined errors":                  returning(errors.Join(errors.New("first"), errors.New("second")), "first", "second"),
	"a long message and a cause":     returning(fmt.Errorf("%s: %w", strings.Repeat("x", 5e6), errors.New("the disk")), "xxx: the disk"),
	"half a character":               returning(errors.New("cut \xf0\x9f"), "cut \uFFFD"),
	"a reject that is wrapped":       returning(fmt.Errorf("no: %w", sublet.Reject(errors.New("why"))), "no: why"),
	"a reject with nil":              returning(sublet.Reject(nil), "rejected"),
	"a reject with a trap":           returning(sublet.Reject(trap{}), "panics"),
	"a fault that the runtime finds": {[]string{"index out of range"}, func(job *sublet.Job) error { return errors.New(job.Headers[9].Key) }},
	"runtime.Goexit": {[]string{"Goexit"}, func(*sublet.Job) error {
		runtime.Goexit()
		return nil
	}},
	"a retry in the past, on a copy of the job": {[]string{"asked for a retry"}, func(job *sublet.Job) error {
		copied := *job
		copied.Decide(sublet.RetryAfter(-1, nil))
		return nil
	}},
	"fields of its own on the job": {nil, func(job *sublet.Job) error {
		*job = sublet.Job{Offset: 7}
		return nil
	}},
	"appending to its bytes": {nil, func(job *sublet.Job) error {
		job.Value = append(job.Value, strings.Repeat("\xff", 40)...)
		return nil
	}},
}
