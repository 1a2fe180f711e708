package sublet

import (
	"fmt"
	"reflect"
	"runtime/debug"
	"strings"
	"sync"
	"unicode/utf8"
)

const (
	// maxReasonLength is what the server keeps of a nack's error, in UTF-16 code units.
	maxReasonLength = 1024
	// maxCauses bounds the search in a chain of errors, which can be a circle.
	maxCauses = 100
)

// PanicError is the error of an [Event] whose handler panicked, or called [runtime.Goexit].
type PanicError struct {
	// Value is what was passed to panic. It is nil after Goexit.
	Value any
	// Stack is that of the handler's goroutine.
	Stack []byte

	text string
}

func (e *PanicError) Error() string { return e.text }

// An outcome is what a handler did, read once on its own goroutine, since an error's methods can do anything.
type outcome struct {
	verdict Verdict
	// failure is set unless the handler succeeded or chose its verdict.
	failure error
}

var (
	acked    = &outcome{verdict: Verdict{Verb: VerbAck}}
	released = &outcome{verdict: Verdict{Verb: VerbRelease}}
)

func failedWith(err error, reason string) *outcome {
	return &outcome{Verdict{Verb: VerbRetry, Reason: reason}, err}
}

// outcomeOf reads what a handler has returned. It never panics.
func outcomeOf(err error) *outcome {
	if err == nil {
		return acked
	}
	chosen := chosenIn(err)
	if chosen == nil {
		return failedWith(err, reasonOf(err))
	}
	if chosen.verdict.Verb == VerbRelease {
		return released
	}
	result := &outcome{verdict: chosen.verdict}
	result.verdict.Reason = reasonOf(err)
	if chosen.isFailure {
		result.failure = err
	}
	return result
}

// outcomeOfPanic must be called while the stack unwinds, with the result of recover.
func outcomeOfPanic(value any) *outcome {
	text := "the handler called runtime.Goexit, or panicked with nil"
	if value != nil {
		// The value's methods could end this goroutine too, before its job has a verdict.
		var describing sync.WaitGroup
		describing.Go(func() { text = shorten("panic: " + describe(value)) })
		describing.Wait()
	}
	return failedWith(&PanicError{Value: value, Stack: debug.Stack(), text: text}, text)
}

// chosenIn finds the outermost verdict in a tree of errors.
func chosenIn(err error) *verdictError {
	defer func() { _ = recover() }() // An Unwrap that panics has chosen nothing.
	errs := []error{err}
	for i := 0; i < min(len(errs), maxCauses); i++ {
		switch err := errs[i].(type) {
		case *verdictError:
			return err
		case interface{ Unwrap() error }:
			errs = append(errs, err.Unwrap())
		case interface{ Unwrap() []error }:
			errs = append(errs, err.Unwrap()...)
		}
	}
	return nil
}

// reasonOf gives an error's text as a nack can carry it. It is never empty.
func reasonOf(err error) string {
	if text := describe(err); text != "" {
		return shorten(text)
	}
	return fmt.Sprintf("an error of type %T with no message", err)
}

// describe does not print what a value holds, since fmt overflows the stack on a map that holds itself.
func describe(value any) (text string) {
	reflected := reflect.ValueOf(value)
	defer func() {
		if text == "" && reflected.Kind() == reflect.Pointer && reflected.IsNil() {
			text = fmt.Sprintf("a nil %T, which is not a nil error", value)
		}
		if recover() != nil && text == "" {
			text = fmt.Sprintf("a %T that panics when asked for its text", value)
		}
	}()
	switch value := value.(type) {
	case error:
		return value.Error()
	case fmt.Stringer:
		return value.String()
	}
	if kind := reflected.Kind(); kind == reflect.String || kind <= reflect.Complex128 {
		return fmt.Sprint(value)
	}
	return fmt.Sprintf("a value of type %T", value)
}

// shorten cuts the middle out of a long text, because a Go error has its cause at the end.
// It counts bytes, of which a character has at least as many as it has code units.
func shorten(text string) string {
	const gap = " ... "
	if text = validText(text); len(text) <= maxReasonLength {
		return text
	}
	headEnd, tailStart := maxReasonLength/2, len(text)-maxReasonLength/2+len(gap)
	for !utf8.RuneStart(text[headEnd]) {
		headEnd--
	}
	for !utf8.RuneStart(text[tailStart]) {
		tailStart++
	}
	return text[:headEnd] + gap + text[tailStart:]
}

// validText makes a text fit for protobuf, which refuses a whole request for one byte that is not UTF-8.
func validText(text string) string {
	return strings.ToValidUTF8(text, "\uFFFD")
}
