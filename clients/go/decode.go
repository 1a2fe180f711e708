package sublet

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"
)

// A Decoder turns a message's value, which is nil for a tombstone, into a T. [JSON] and [Text] are two.
//
// An error rejects the message. Its text is logged and becomes the dead letter's reason, so it should
// not quote the value. For trouble that may pass, such as a schema registry that is away, return [RetryAfter].
type Decoder[T any] func(value []byte) (T, error)

// Decode gives a [Handler] that decodes each value, and calls handler only if that works.
func Decode[T any](decode Decoder[T], handler func(ctx context.Context, job *Job, value T) error) Handler {
	if decode == nil || handler == nil {
		return nil
	}
	return func(ctx context.Context, job *Job) error {
		value, err := decode(job.Value)
		if err != nil {
			return undecodable(err)
		}
		return handler(ctx, job, value)
	}
}

// DecodeBatch gives a [BatchHandler] that leaves out the jobs whose values do not decode. values[i]
// is that of jobs[i]. Values are decoded afresh for each call, so handler may change them.
func DecodeBatch[T any](decode Decoder[T], handler func(ctx context.Context, jobs []*Job, values []T) error) BatchHandler {
	if decode == nil || handler == nil {
		return nil
	}
	return func(ctx context.Context, all []*Job) error {
		jobs, values := make([]*Job, 0, len(all)), make([]T, 0, len(all))
		for _, job := range all {
			if value, err := decode(job.Value); err != nil {
				job.Decide(undecodable(err))
			} else {
				jobs, values = append(jobs, job), append(values, value)
			}
		}
		if len(jobs) == 0 {
			return nil
		}
		return handler(ctx, jobs, values)
	}
}

func undecodable(err error) error {
	verdict := Verdict{Verb: VerbReject}
	if chosen := chosenIn(err); chosen != nil {
		verdict = chosen.verdict
	}
	return &verdictError{verdict: verdict, cause: err, isFailure: true}
}

// Text decodes UTF-8, less any byte order mark. A tombstone gives "".
func Text(value []byte) (string, error) {
	text, err := utf8Of(value)
	return string(text), err
}

// JSON decodes with [json.Unmarshal]. A tombstone gives the zero T, so make T a pointer to tell it apart.
// The errors leave out the parser's own words, which quote the value.
func JSON[T any](value []byte) (T, error) {
	var decoded, zero T
	text, err := utf8Of(value)
	if err != nil || value == nil {
		return zero, err
	}
	if err = json.Unmarshal(text, &decoded); err == nil {
		return decoded, nil
	}
	if !json.Valid(text) {
		return zero, errors.New("the value is not JSON")
	}
	var misfit *json.UnmarshalTypeError
	if errors.As(err, &misfit) && misfit.Field != "" {
		return zero, fmt.Errorf("the value does not fit the schema: %s: expected %v", misfit.Field, misfit.Type)
	}
	return zero, fmt.Errorf("the value does not fit the schema: expected %T", zero)
}

func utf8Of(value []byte) ([]byte, error) {
	if !utf8.Valid(value) {
		return nil, errors.New("the value is not UTF-8 text")
	}
	return bytes.TrimPrefix(value, []byte("\uFEFF")), nil
}
