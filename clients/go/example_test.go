package sublet_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"time"

	"sublet.example/sublet"
)

func ExampleWork() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	context.AfterFunc(ctx, stop)
	err := sublet.Work(ctx, sublet.Options{Queue: "orders", Concurrency: 32}, func(ctx context.Context, job *sublet.Job) error {
		fmt.Printf("%s\n", job.Value)
		return nil
	})
	if err != nil {
		log.Print(err)
	}
}

func ExampleDecode() {
	type Order struct{ Quantity int }
	handler := sublet.Decode(sublet.JSON, func(ctx context.Context, job *sublet.Job, order Order) error {
		if order.Quantity < 1 {
			return sublet.Reject(errors.New("nothing was ordered"))
		}
		return nil
	})

	for _, value := range []string{`{"quantity": 0}`, `{"quantity"`} {
		verdict := sublet.VerdictOf(handler(context.Background(), &sublet.Job{Value: []byte(value)}))
		fmt.Printf("%s: %s\n", verdict.Verb, verdict.Reason)
	}
	// Output:
	// reject: nothing was ordered
	// reject: the value is not JSON
}

func ExampleJob_Decide() {
	handler := func(ctx context.Context, jobs []*sublet.Job) error {
		for _, job := range jobs {
			if job.Key == nil {
				job.Decide(sublet.Reject(errors.New("it has no key")))
			}
		}
		return nil
	}

	jobs := []*sublet.Job{{Key: []byte("customer-7")}, {}}
	fmt.Println(handler(context.Background(), jobs))
	for _, job := range jobs {
		verdict, isDecided := job.Decision()
		fmt.Printf("%v %q\n", isDecided, verdict.Reason)
	}
	// Output:
	// <nil>
	// false ""
	// true "it has no key"
}

func ExampleClient_Publish() {
	client, err := sublet.Connect(sublet.Connection{})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	_, err = client.Publish(context.Background(), "orders",
		sublet.Message{Key: []byte("customer-7"), Value: []byte(`{"quantity": 1}`)},
		sublet.Message{Value: []byte("a reminder"), Delay: time.Hour},
	)
	if err != nil {
		log.Print(err)
	}
}
