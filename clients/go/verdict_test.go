package sublet

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func TestVerdicts(t *testing.T) {
	why := errors.New("why")
	for _, c := range []struct {
		err  error
		want Verdict
	}{
		{nil, Verdict{Verb: VerbAck}},
		{why, Verdict{Verb: VerbRetry, Reason: "why"}},
		{Release(), Verdict{Verb: VerbRelease}},
		{errors.Join(why, Reject(why)), Verdict{Verb: VerbReject, Reason: "why\nwhy"}},
		{RetryAfter(-time.Hour, Reject(why)), Verdict{VerbRetry, "why", 0, true}},
		{RetryAfter(1<<62, why), Verdict{VerbRetry, "why", maxDelay, true}},
		{(*PanicError)(nil), Verdict{Verb: VerbRetry, Reason: "a nil *sublet.PanicError, which is not a nil error"}},
	} {
		if got := VerdictOf(c.err); got != c.want {
			t.Errorf("got %+v, want %+v", got, c.want)
		}
	}
	if !errors.Is(Reject(why), why) {
		t.Error("Reject hides its cause")
	}
}

func TestALongReasonKeepsBothEndsAndWholeCharacters(t *testing.T) {
	for shift := range 4 {
		padding := strings.Repeat("x", shift)
		reason := VerdictOf(fmt.Errorf("start%s%s%send", padding, strings.Repeat("😀", 1000), padding)).Reason
		if !utf8.ValidString(reason) || len(reason) > maxReasonLength || !strings.HasPrefix(reason, "start") || !strings.HasSuffix(reason, "end") {
			t.Errorf("got %q", reason)
		}
	}
}

func TestValuesThatDoNotDecode(t *testing.T) {
	type order struct {
		Quantity int       `json:"quantity"`
		At       time.Time `json:"at"`
	}
	handler := Decode(JSON, func(context.Context, *Job, order) error { return nil })
	for value, want := range map[string]string{
		"\uFEFF{}":           "",
		"":                   "the value is not JSON",
		"{} secret":          "the value is not JSON",
		"\"\xff\"":           "the value is not UTF-8 text",
		`{"quantity": 12.5}`: "the value does not fit the schema: quantity: expected int",
		`{"at": "secret"}`:   "the value does not fit the schema: expected sublet.order",
	} {
		got := VerdictOf(handler(t.Context(), &Job{Value: []byte(value)}))
		if got.Reason != want || (got.Verb == VerbReject) != (want != "") {
			t.Errorf("%q: got %+v", value, got)
		}
	}
}

func TestADecoderCanAskForARetry(t *testing.T) {
	away := func([]byte) (int, error) { return 0, RetryAfter(time.Second, errors.New("away")) }
	err := Decode(away, func(context.Context, *Job, int) error { return nil })(t.Context(), &Job{})
	if got := VerdictOf(err); got != (Verdict{VerbRetry, "away", time.Second, true}) {
		t.Errorf("got %+v", got)
	}
}
