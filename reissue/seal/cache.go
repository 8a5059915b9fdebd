package seal

import (
	"hash/maphash"
	"sync"
)

// generationBytes bounds each half of a cache. A half holds about 10,000 envelopes of RS256 tokens.
const generationBytes = 24 << 20

// A cache remembers opened envelopes, since a worker sends one for minutes. It holds no
// verdict: the token inside is validated each time. When one generation is full, the one before is dropped.
type cache struct {
	mu                sync.RWMutex
	current, previous map[uint64]*opened
	bytes             int // of current
}

// With a random seed, a stranger cannot bring about a comparison with a cached envelope.
var seed = maphash.MakeSeed()

func (c *cache) get(envelope string) *opened {
	hash := maphash.String(seed, envelope)
	c.mu.RLock()
	e := c.current[hash]
	if e == nil {
		e = c.previous[hash]
	}
	c.mu.RUnlock()
	if e == nil || *e.envelope != envelope {
		return nil
	}
	return e
}

func (c *cache) add(e *opened) {
	size := 2*len(*e.envelope) + 256 // The contents are shorter than the envelope.
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bytes += size; c.current == nil || c.bytes > generationBytes {
		c.current, c.previous, c.bytes = map[uint64]*opened{}, c.current, size
	}
	c.current[maphash.String(seed, *e.envelope)] = e
}
