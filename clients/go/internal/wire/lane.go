package wire

import (
	"strings"

	"sublet.example/sublet/subletv1"
)

// A lane is the calls that share a connection. There is only the main one, unless the peer allows so
// few streams that one kind of call could keep another waiting.
type lane int

const (
	// laneMain has Pull, which is a worker's first call, and so is made before the limit is known.
	laneMain lane = iota
	laneSettle
	laneExtend
	laneOthers
	laneCount
)

const (
	// Under this limit, Pull and Settle would take too much of a connection.
	roomForStreams = 8
	// RoomForExtensions is the limit from which extensions share a connection with verdicts.
	// A worker must keep the verdicts that it has out well under it.
	RoomForExtensions = 512
)

func laneFor(path string, streamLimit int) lane {
	switch {
	case streamLimit < RoomForExtensions && strings.HasSuffix(path, subletv1.DispatchServiceExtendProcedure):
		return laneExtend
	case streamLimit >= roomForStreams || strings.HasSuffix(path, subletv1.DispatchServicePullProcedure):
		return laneMain
	case strings.HasSuffix(path, subletv1.DispatchServiceSettleProcedure):
		return laneSettle
	default:
		return laneOthers
	}
}
