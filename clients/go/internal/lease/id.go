package lease

import "strconv"

func mix(hash, value uint32) uint32 {
	product := (hash ^ value) * 0x9e3779b1
	return product ^ product>>15
}

// runID makes the id of the lease at an offset, or of the span of count leases that starts there,
// as docs/api.md describes.
func runID(prefix string, offset int64, count int) string {
	hash := uint32(1)
	for _, letter := range prefix {
		hash = mix(hash, uint32(letter))
	}
	if count > 1 {
		hash = mix(hash, uint32(count))
	}
	checksum := mix(mix(mix(hash, uint32(offset)), uint32(offset>>32)), 1) >> 2

	id := append(make([]byte, 0, 128), prefix...)
	id = strconv.AppendInt(append(id, ':'), offset, 10)
	id = strconv.AppendUint(append(id, ":1:"...), uint64(checksum), 10)
	if count > 1 {
		id = strconv.AppendInt(append(id, '+'), int64(count), 10)
	}
	return string(id)
}
