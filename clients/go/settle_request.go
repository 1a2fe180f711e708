package sublet

import (
	"cmp"
	"slices"

	"google.golang.org/protobuf/types/known/durationpb"

	"sublet.example/sublet/subletv1"
)

var nackActions = map[Verb]subletv1.NackAction{
	VerbRetry:   subletv1.NackAction_NACK_ACTION_RETRY,
	VerbReject:  subletv1.NackAction_NACK_ACTION_REJECT,
	VerbRelease: subletv1.NackAction_NACK_ACTION_RELEASE,
}

// sentID is one id of a request, with the jobs that it stands for. Only a span has more than one.
type sentID struct {
	id   string
	jobs []*heldJob
}

func (p *parcel) request(waitForCommit bool) (*subletv1.SettleRequest, []sentID) {
	isAck := p.verdict.Verb == VerbAck
	sent := joinSpans(p.jobs, isAck && !p.avoidsSpans)
	ids := make([]string, len(sent))
	for i := range sent {
		ids[i] = sent[i].id
	}
	if isAck {
		ack := &subletv1.AckRequest{LeaseIds: ids, WaitForCommit: waitForCommit}
		return &subletv1.SettleRequest{Settlement: &subletv1.SettleRequest_Ack{Ack: ack}}, sent
	}
	nack := &subletv1.NackRequest{LeaseIds: ids, Action: nackActions[p.verdict.Verb], Error: p.verdict.Reason}
	if p.verdict.HasDelay {
		nack.Delay = durationpb.New(p.verdict.Delay)
	}
	return &subletv1.SettleRequest{Settlement: &subletv1.SettleRequest_Nack{Nack: nack}}, sent
}

// joinSpans puts jobs back in the order of their arrival. With joins, neighbours in a run then share one id.
func joinSpans(jobs []*heldJob, joins bool) (sent []sentID) {
	slices.SortFunc(jobs, func(a, b *heldJob) int { return cmp.Compare(a.serial, b.serial) })
	for len(jobs) > 0 {
		count := 1
		for joins && count < len(jobs) && jobs[count].lease.Follows(&jobs[count-1].lease) {
			count++
		}
		sent = append(sent, sentID{jobs[0].lease.SpanID(count), jobs[:count]})
		jobs = jobs[count:]
	}
	return sent
}

func idsOf(jobs []*heldJob) []string {
	ids := make([]string, len(jobs))
	for i, job := range jobs {
		ids[i] = job.lease.ID()
	}
	return ids
}
