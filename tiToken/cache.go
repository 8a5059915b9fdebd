package tiToken

import (
	"hash/maphash"
	"strings"
	"sync"
	"time"
)

const (
	maxShards = 64

	// A shard has room for at least this much, so that chance does not fill
	// one while the others stand empty.
	minShardEntries = 1024
	minShardBytes   = 1 << 20

	// hashedBytes covers the whole of the shortest signature, that of HS256.
	hashedBytes = 48

	// entryOverhead covers an entry, its TIToken and its slot in a map.
	entryOverhead = 320
)

// A cache remembers verified tokens. When full it drops the oldest, which is
// also the next to expire; so a hit writes nothing. A nil cache holds nothing.
type cache struct {
	seed                 maphash.Seed
	shards               []shard
	maxEntries, maxBytes int // of each shard
}

type shard struct {
	mu             sync.RWMutex
	entries        map[uint64]*entry
	oldest, newest *entry // a queue, in which a removed entry waits its turn
	queued, bytes  int
}

// An entry has first what a hit reads, since a hit mostly waits for memory.
type entry struct {
	raw       string
	signature signature
	token     TIToken

	hash  uint64
	bytes int
	next  *entry
}

func newCache(maxEntries, maxBytes int) *cache {
	if maxEntries == NoCache {
		return nil
	}
	n := max(1, min(maxShards, maxEntries/minShardEntries, maxBytes/minShardBytes))
	c := &cache{seed: maphash.MakeSeed(), shards: make([]shard, n), maxEntries: maxEntries / n, maxBytes: maxBytes / n}
	for i := range c.shards {
		c.shards[i].entries = map[uint64]*entry{}
	}
	return c
}

// find returns the shard for raw, and its key there: a hash of the signature's end.
// The hash has a random seed and 64 bits, so a stranger who lacks a cached token's
// signature cannot bring about a comparison with it, and learns nothing from timing.
func (c *cache) find(raw string) (*shard, uint64) {
	hash := maphash.String(c.seed, raw[max(0, len(raw)-hashedBytes):])
	return &c.shards[hash%uint64(len(c.shards))], hash
}

// get returns the entry for exactly this token, or nil.
func (c *cache) get(raw string) *entry {
	if c == nil {
		return nil
	}
	s, hash := c.find(raw)
	s.mu.RLock()
	e := s.entries[hash]
	s.mu.RUnlock()
	if e == nil || e.raw != raw {
		return nil
	}
	return e
}

func (c *cache) remove(raw string) {
	s, hash := c.find(raw)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.entries, hash)
}

// add stores a verified token, and drops old ones: for room, and if they expired before cutoff.
func (c *cache) add(raw string, e *entry, cutoff time.Time) {
	if c == nil {
		return
	}
	s, hash := c.find(raw)
	// A copy, since raw may be part of a much longer string.
	e.hash, e.raw, e.bytes = hash, strings.Clone(raw), size(raw, &e.token, e.signature)
	if e.bytes > c.maxBytes {
		return
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.entries[hash] != nil {
		return
	}
	for s.oldest != nil && (s.queued >= c.maxEntries || s.bytes+e.bytes > c.maxBytes || s.oldest.token.expires < cutoff.Unix()) {
		s.dropOldest()
	}
	if s.oldest == nil {
		s.oldest = e
	} else {
		s.newest.next = e
	}
	s.newest, s.entries[hash] = e, e
	s.queued++
	s.bytes += e.bytes
}

func (s *shard) dropOldest() {
	e := s.oldest
	if s.entries[e.hash] == e {
		delete(s.entries, e.hash)
	}
	s.oldest, e.next = e.next, nil
	s.queued--
	s.bytes -= e.bytes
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
