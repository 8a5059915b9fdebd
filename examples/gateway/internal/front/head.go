package front

import (
	"bytes"
	"errors"
	"sync/atomic"
)

const (
	// smallHead is several times what the Task SDK's headers cost. net/http needs about lineCost for each line.
	smallHead = 8 << 10
	lineCost  = 100

	// maxLargeHeads is how many requests may have more at once. Each can cost a MiB.
	maxLargeHeads = 64
)

var errLargeHeads = errors.New("too many requests with large headers are in flight")

// A head counts the memory that one request's headers take, before any token is checked.
// It is atomic because net/http also reads in the background.
type head struct {
	large   *atomic.Int32 // how many of the listener's heads are
	cost    atomic.Int64
	isLarge atomic.Bool
}

func (h *head) add(read []byte) {
	h.cost.Add(int64(len(read) + lineCost*bytes.Count(read, []byte("\n"))))
}

func (h *head) mayGrow() bool {
	if h.cost.Load() <= smallHead || h.isLarge.Load() {
		return true
	}
	if h.large.Add(1) > maxLargeHeads {
		h.large.Add(-1)
		return false
	}
	h.isLarge.Store(true)
	return true
}

func (h *head) reset() {
	if h.cost.Store(0); h.isLarge.Swap(false) {
		h.large.Add(-1)
	}
}
