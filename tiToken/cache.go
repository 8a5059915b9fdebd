package tiToken

import (
	"hash/maphash"
	"strings"
	"sync"
	"time"
)

// entryOverhead covers an entry, which holds its TIToken, and its share of the map and the queue.
const entryOverhead = 384

// A cache remembers verified tokens. When full it drops the oldest, which is also
// the next to expire. So a hit writes nothing, and takes no lock. A nil cache holds nothing.
//
// A token is found by its 64-bit hash under a random seed. So a stranger who lacks a
// cached token cannot bring about a comparison with it, and learns nothing from timing.
type cache struct {
	seed                 maphash.Seed
	byHash               sync.Map // of *entry
	maxEntries, maxBytes int

	mu    sync.Mutex // for the rest
	queue []*entry   // oldest first; a removed entry waits its turn
	bytes int
}

type entry struct {
	raw       string
	signature signature
	token     TIToken
	bytes     int
}

func newCache(maxEntries, maxBytes int) *cache {
	if maxEntries == NoCache {
		return nil
	}
	return &cache{seed: maphash.MakeSeed(), maxEntries: maxEntries, maxBytes: maxBytes}
}

func (c *cache) hash(raw string) uint64 { return maphash.String(c.seed, raw) }

// get returns the entry for exactly this token, or nil.
func (c *cache) get(raw string) *entry {
	if c == nil {
		return nil
	}
	found, _ := c.byHash.Load(c.hash(raw))
	if e, ok := found.(*entry); ok && e.raw == raw {
		return e
	}
	return nil
}

func (c *cache) remove(e *entry) { c.byHash.CompareAndDelete(c.hash(e.raw), e) }

// add stores a verified token, and drops old ones: for room, and if they expired before cutoff.
func (c *cache) add(raw string, e *entry, cutoff time.Time) {
	if c == nil {
		return
	}
	// A copy, since raw may be part of a much longer string.
	e.raw, e.bytes = strings.Clone(raw), size(raw, &e.token, e.signature)
	if e.bytes > c.maxBytes {
		return
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if _, present := c.byHash.LoadOrStore(c.hash(raw), e); present {
		return
	}
	c.queue, c.bytes = append(c.queue, e), c.bytes+e.bytes
	for len(c.queue) > 1 && (len(c.queue) > c.maxEntries || c.bytes > c.maxBytes || c.queue[0].token.expires < cutoff.Unix()) {
		c.dropOldest()
	}
}

func (c *cache) dropOldest() {
	oldest := c.queue[0]
	c.queue[0] = nil
	c.queue, c.bytes = c.queue[1:], c.bytes-oldest.bytes
	c.remove(oldest)
}

// size estimates, from above, the memory that an entry takes.
func size(raw string, t *TIToken, sig signature) int {
	n := len(raw) + len(t.subject) + len(t.jti) + len(t.team) + len(t.scope)
	if sig.keyID != sig.key.ID() {
		n += len(sig.keyID)
	}
	if t.custom != nil {
		n += 32 + cap(t.custom())
	}
	if t.grants != nil {
		n += 448
	}
	for kind, patterns := range t.grants {
		n += 128 + len(kind) + 16*cap(patterns)
		for _, pattern := range patterns {
			n += 16 + len(pattern)
		}
	}
	return entryOverhead + n + n/8 // The allocator rounds sizes up.
}
