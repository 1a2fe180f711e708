package sublet

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestACallEndsAtItsDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c call
		c.begin(context.Background(), time.Second)
		<-c.Done()
		if deadline, ok := c.Deadline(); !ok || !deadline.Equal(time.Now()) {
			t.Errorf("the deadline is %v", deadline)
		}
		if c.Err() != context.DeadlineExceeded || !errors.Is(context.Cause(&c), ErrTimeout) {
			t.Errorf("got %v, caused by %v", c.Err(), context.Cause(&c))
		}
	})
}

func TestACallThatOnlyReadItsDeadlineIsLateToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var c call
		c.begin(context.Background(), time.Second)
		deadline, _ := c.Deadline()
		time.Sleep(time.Until(deadline))
		if got := c.believe(c.end(), acked).verdict; got.Verb != VerbRetry {
			t.Errorf("got %+v", got)
		}
	})
}

func TestTheFirstInterruptionIsTheCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var lost, late call
		lost.begin(context.Background(), time.Second)
		late.begin(context.Background(), time.Second)
		lost.interrupt(ErrLeaseLost)
		time.Sleep(time.Second)
		late.interrupt(ErrLeaseLost)
		if first, second := context.Cause(&lost), context.Cause(&late); first != ErrLeaseLost || !errors.Is(second, ErrTimeout) {
			t.Errorf("got %v and %v", first, second)
		}
	})
}

func TestAContextThatIsFirstUsedAfterItsCallHasEnded(t *testing.T) {
	var c call
	c.begin(context.Background(), 0)
	c.end()
	if c.Err() != context.Canceled {
		t.Errorf("got %v", c.Err())
	}
}
