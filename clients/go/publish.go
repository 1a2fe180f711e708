package sublet

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"

	"sublet.example/sublet/subletv1"
)

const (
	publishTimeout     = 90 * time.Second
	maxPublishMessages = 100_000
	maxPublishBytes    = 32 << 20
)

// PublishResult says what became of one message.
type PublishResult struct {
	Partition int32
	// Offset is -1 if the message failed.
	Offset int64
	// Failure says why it failed, and is empty if it was written.
	Failure string
	// InDoubt means that Kafka may have stored it despite the failure, so sending it again can make a second record.
	InDoubt bool
}

// PublishError means that some messages were not confirmed.
type PublishError struct {
	// Results has one for each message, in order.
	Results []PublishResult
}

func (e *PublishError) Error() string {
	var unwritten, doubtful int
	var first string
	for _, result := range e.Results {
		first = cmp.Or(first, result.Failure)
		if result.InDoubt {
			doubtful++
		} else if result.Failure != "" {
			unwritten++
		}
	}
	var counts []string
	if unwritten > 0 {
		counts = append(counts, fmt.Sprintf("%d of %d messages were not written", unwritten, len(e.Results)))
	}
	if doubtful > 0 {
		counts = append(counts, fmt.Sprintf("%d of %d messages may or may not have been written", doubtful, len(e.Results)))
	}
	return fmt.Sprintf("sublet: %s: %s", strings.Join(counts, ", and "), first)
}

// Publish writes up to 100,000 messages, of 32 MiB in all, to a topic that exists. It returns once
// Kafka has confirmed them, with a result for each, or after 90 s.
//
// If some fail, it gives the results and a [*PublishError]. If the call itself fails, the error wraps a
// *connect.Error, and any of the messages may have been written. It is never repeated for you.
// After any other error, such as for a nil Value, nothing was sent.
func (c *Client) Publish(ctx context.Context, topic string, messages ...Message) ([]PublishResult, error) {
	return c.publish(ctx, topic, messages, false)
}

// PublishAtomic is [Client.Publish] in one Kafka transaction: it writes all the messages, or none.
func (c *Client) PublishAtomic(ctx context.Context, topic string, messages ...Message) ([]PublishResult, error) {
	return c.publish(ctx, topic, messages, true)
}

func (c *Client) publish(ctx context.Context, topic string, messages []Message, isAtomic bool) ([]PublishResult, error) {
	if topic == "" || !utf8.ValidString(topic) {
		return nil, fmt.Errorf("sublet: the topic must be a name, not %q", topic)
	}
	if err := checkRange("the number of messages", len(messages), 0, maxPublishMessages); err != nil || len(messages) == 0 {
		return nil, err
	}
	request := &subletv1.PublishRequest{Topic: topic, Atomic: isAtomic, Messages: make([]*subletv1.PublishMessage, len(messages))}
	for i := range messages {
		if err := messages[i].check(); err != nil {
			return nil, fmt.Errorf("sublet: messages[%d]: %w", i, err)
		}
		request.Messages[i] = messages[i].encode()
	}
	if size := proto.Size(request); size > maxPublishBytes {
		return nil, fmt.Errorf("sublet: the messages take %d bytes, and one call can have at most %d (32 MiB)", size, maxPublishBytes)
	}

	ctx, cancel := context.WithTimeout(ctx, publishTimeout)
	defer cancel()
	response, err := c.endpoint.Dispatch.Publish(ctx, request)
	if err == nil && len(response.Results) != len(messages) {
		err = connect.NewError(connect.CodeInternal, fmt.Errorf("%d results came for %d messages", len(response.Results), len(messages)))
	}
	if err != nil {
		return nil, fmt.Errorf("sublet: publishing to %q: %w", topic, err)
	}
	results := make([]PublishResult, len(messages))
	for i, result := range response.Results {
		results[i] = PublishResult{result.Partition, result.Offset, result.Error, result.InDoubt}
		if result.Error != "" && err == nil {
			err = &PublishError{results}
		}
	}
	return results, err
}
