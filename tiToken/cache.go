package tiToken

import (
	"hash/maphash"
	"strings"
	"sync"
	"time"
)

const (
	// hashedBytes covers the whole of the shortest signature, that of HS256.
	hashedBytes = 48

	// entryOverhead covers an entry, which holds its TIToken, and its share of the map and the queue.
	entryOverhead = 320
)

// A cache remembers verified tokens. When full it drops the oldest, which is also
// the next to expire, so a hit changes nothing. A nil cache holds nothing.
type cache struct {
	seed                 maphash.Seed
	maxEntries, maxBytes int

	mu     sync.RWMutex
	byHash map[uint64]*entry
	queue  []*entry // oldest first; a removed entry waits its turn
	bytes  int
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
	return &cache{seed: maphash.MakeSeed(), maxEntries: maxEntries, maxBytes: maxBytes, byHash: map[uint64]*entry{}}
}

// hash covers the signature's end. It has a random seed and 64 bits, so a stranger who lacks a
// cached token's signature cannot bring about a comparison with it, and learns nothing from timing.
func (c *cache) hash(raw string) uint64 {
	return maphash.String(c.seed, raw[max(0, len(raw)-hashedBytes):])
}

// get returns the entry for exactly this token, or nil.
func (c *cache) get(raw string) *entry {
	if c == nil {
		return nil
	}
	c.mu.RLock()
	e := c.byHash[c.hash(raw)]
	c.mu.RUnlock()
	if e == nil || e.raw != raw {
		return nil
	}
	return e
}

func (c *cache) remove(e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unlist(e)
}

// unlist takes an entry out of the map, unless a newer entry has taken its place.
func (c *cache) unlist(e *entry) {
	if hash := c.hash(e.raw); c.byHash[hash] == e {
		delete(c.byHash, hash)
	}
}

// add stores a verified token, and drops old tokens to make room, or if they expired before cutoff.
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
	hash := c.hash(raw)
	if c.byHash[hash] != nil {
		return
	}
	for len(c.queue) > 0 && (len(c.queue) >= c.maxEntries || c.bytes+e.bytes > c.maxBytes || c.queue[0].token.expires < cutoff.Unix()) {
		c.dropOldest()
	}
	c.byHash[hash], c.queue, c.bytes = e, append(c.queue, e), c.bytes+e.bytes
}

func (c *cache) dropOldest() {
	oldest := c.queue[0]
	c.queue[0] = nil
	c.queue, c.bytes = c.queue[1:], c.bytes-oldest.bytes
	c.unlist(oldest)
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
