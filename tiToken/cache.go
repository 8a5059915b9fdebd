package tiToken

import (
	"hash/maphash"
	"math/bits"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// hashedBytes covers the whole of the shortest signature, that of HS256.
	hashedBytes = 48

	// entryOverhead covers an entry, which holds its TIToken, and its share of the buckets.
	entryOverhead = 320
)

// A cache remembers verified tokens. When full it drops the oldest, which is also
// the next to expire. So a hit writes nothing, and takes no lock. A nil cache holds nothing.
type cache struct {
	seed                 maphash.Seed
	buckets              []atomic.Pointer[entry] // a power of two of them
	maxEntries, maxBytes int

	mu             sync.Mutex // for every change
	oldest, newest *entry     // a queue, in which a removed entry waits its turn
	queued, bytes  int
}

// An entry has first what a hit reads, since a hit mostly waits for memory.
type entry struct {
	hash      uint64
	inBucket  atomic.Pointer[entry] // the next there
	raw       string
	signature signature
	token     TIToken

	bytes   int
	inQueue *entry // the next there
}

func newCache(maxEntries, maxBytes int) *cache {
	if maxEntries == NoCache {
		return nil
	}
	most := min(maxEntries, maxBytes/entryOverhead, 1<<24)
	buckets := 1 << bits.Len(uint(most/4))
	return &cache{seed: maphash.MakeSeed(), buckets: make([]atomic.Pointer[entry], buckets), maxEntries: maxEntries, maxBytes: maxBytes}
}

// hash covers only the signature's end. It has a random seed and 64 bits, so a stranger who lacks
// a cached token's signature cannot bring about a comparison with it, and learns nothing from timing.
func (c *cache) hash(raw string) uint64 {
	return maphash.String(c.seed, raw[max(0, len(raw)-hashedBytes):])
}

// find returns the entry with this hash, if any, and the link that leads to its place.
func (c *cache) find(hash uint64) (e *entry, link *atomic.Pointer[entry]) {
	link = &c.buckets[hash&uint64(len(c.buckets)-1)] //nolint:gosec // There is at least one.
	for e = link.Load(); e != nil && e.hash != hash; e = link.Load() {
		link = &e.inBucket
	}
	return e, link
}

// get returns the entry for exactly this token, or nil. Beside a removal it may miss, which costs only a verification.
func (c *cache) get(raw string) *entry {
	if c == nil {
		return nil
	}
	if e, _ := c.find(c.hash(raw)); e != nil && e.raw == raw {
		return e
	}
	return nil
}

func (c *cache) remove(e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unlink(e)
}

func (c *cache) unlink(e *entry) {
	if found, link := c.find(e.hash); found == e {
		link.Store(e.inBucket.Load())
		e.inBucket.Store(nil) // A handler may keep e's token, and must not keep other entries with it.
	}
}

// add stores a verified token, and drops old ones: for room, and if they expired before cutoff.
func (c *cache) add(raw string, e *entry, cutoff time.Time) {
	if c == nil {
		return
	}
	// A copy, since raw may be part of a much longer string.
	e.hash, e.raw, e.bytes = c.hash(raw), strings.Clone(raw), size(raw, &e.token, e.signature)
	if e.bytes > c.maxBytes {
		return
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if present, _ := c.find(e.hash); present != nil {
		return
	}
	for c.oldest != nil && (c.queued >= c.maxEntries || c.bytes+e.bytes > c.maxBytes || c.oldest.token.expires < cutoff.Unix()) {
		c.dropOldest()
	}
	if c.oldest == nil {
		c.oldest = e
	} else {
		c.newest.inQueue = e
	}
	c.newest = e
	c.queued++
	c.bytes += e.bytes
	_, end := c.find(e.hash)
	end.Store(e)
}

func (c *cache) dropOldest() {
	e := c.oldest
	c.unlink(e)
	c.oldest, e.inQueue = e.inQueue, nil
	c.queued--
	c.bytes -= e.bytes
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
