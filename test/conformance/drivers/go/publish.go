package main

import (
	"context"

	"sublet.example/sublet"
)

type message struct {
	Key, Value *string
	Headers    map[string]*string
	DelayMs    int64
}

func bytesOf(text *string) []byte {
	if text == nil {
		return nil
	}
	return []byte(*text)
}

func (d *driver) publish(c command) error {
	if d.client == nil {
		options, _, err := readOptions(c.Options)
		if err != nil {
			return err
		}
		if d.client, err = sublet.Connect(options.Connection); err != nil {
			return err
		}
	}
	messages := make([]sublet.Message, len(c.Messages))
	for i, m := range c.Messages {
		messages[i] = sublet.Message{Key: bytesOf(m.Key), Value: bytesOf(m.Value), Tombstone: m.Value == nil, Delay: milliseconds(m.DelayMs)}
		for key, value := range m.Headers {
			messages[i].Headers = append(messages[i].Headers, sublet.Header{Key: key, Value: bytesOf(value)})
		}
	}
	publish := d.client.Publish
	if c.Atomic {
		publish = d.client.PublishAtomic
	}
	go func() {
		results, err := publish(context.Background(), c.Topic, messages...)
		if err != nil {
			report("published", fields{"reason": err.Error()})
			return
		}
		offsets := make([]int64, len(results))
		for i, result := range results {
			offsets[i] = result.Offset
		}
		report("published", fields{"offsets": offsets})
	}()
	return nil
}
